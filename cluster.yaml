# An autoscaling AWS cluster: an on-demand head for the driver, and up to 64 spot workers.
# Run `ray up cluster.yaml` from this folder. docs/tasks/run-on-a-cluster.md has the steps before and after.
cluster_name: re-dist
auth_mode: token
max_workers: 64
upscaling_speed: 16
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  # The bucket's region, and one zone: traffic between zones is charged for.
  availability_zone: us-west-2a
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: re-dist
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # no worker runs beside the driver
    node_config:
      # One processor family throughout, since BLAS rounds differently on another.
      InstanceType: m7a.2xlarge
      # Create this profile first: it needs your buckets, EC2, and iam:PassRole on the workers' role.
      IamInstanceProfile: {Name: re-dist-head}
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, VolumeType: gp3}}
  spot:
    min_workers: 0
    max_workers: 64
    resources: {CPU: 16}
    node_config:
      InstanceType: m7a.4xlarge  # 16 cores and 64 GiB: four workers of --threads 4
      InstanceMarketOptions: {MarketType: spot}
      # Create this one too: it needs your buckets only.
      IamInstanceProfile: {Name: re-dist-worker}
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, VolumeType: gp3}}

# This checkout goes to the head, and from there to every worker.
file_mounts:
  /home/ray/re-dist: .
rsync_exclude: ["**/.git", "**/.git/**", "**/.venv*", "**/.venv*/**"]
rsync_filter: [.gitignore]

setup_commands:
  - pip install --constraint ~/re-dist/jobs/constraints.txt ~/re-dist
head_setup_commands:
  - pip install --constraint ~/re-dist/jobs/constraints.txt boto3
worker_setup_commands: []

# The dashboard can run any code, so it listens on loopback. `ray dashboard` tunnels to it.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
