# The image for rayjob.yaml. From the checkout: docker build -f jobs/Dockerfile -t IMAGE .
FROM rayproject/ray:2.61.0-py311-cpu
COPY --chown=ray pyproject.toml hatch_build.py README.md /home/ray/re-dist/
COPY --chown=ray re_dist /home/ray/re-dist/re_dist
COPY --chown=ray jobs /home/ray/re-dist/jobs
RUN pip install --no-cache-dir --constraint /home/ray/re-dist/jobs/constraints.txt /home/ray/re-dist
