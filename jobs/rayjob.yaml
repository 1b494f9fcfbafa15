# A KubeRay job that makes its own cluster and removes it. Set the image (see Dockerfile), the
# bucket, and a service account that may use the bucket; then: kubectl apply -f jobs/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: re-dist-kmeans
spec:
  entrypoint: >-
    python -m re_dist kmeans s3://my-bucket/vectors/ -k 65536 -o s3://my-bucket/kmeans --resume
    --workers 8 --threads 4 --worker-memory 12GB --worker-timeout 600
  backoffLimit: 3  # a lost head costs a new cluster, on which --resume goes on
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP  # the dashboard is not reachable from outside Kubernetes
      rayStartParams:
        num-cpus: "0"  # no worker runs beside the driver
        disable-usage-stats: "true"
      template:
        spec:
          serviceAccountName: re-dist
          containers:
            - name: ray-head
              image: registry.example.com/re-dist:0.2.0
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {cpu: "4", memory: 16Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 8
        minReplicas: 8
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: re-dist
            # Select your spot nodes here, all of one processor family.
            nodeSelector: {}
            containers:
              - name: ray-worker
                image: registry.example.com/re-dist:0.2.0
                resources:
                  requests: {cpu: "4", memory: 16Gi}
                  limits: {cpu: "4", memory: 16Gi}
