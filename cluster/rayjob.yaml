# For `kubectl apply -f cluster/rayjob.yaml`, with KubeRay 1.5.1 or newer.
# Never applied to a Kubernetes cluster. Fill in the images (from cluster/Dockerfile) and the
# bucket, and put AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in the secret zdp-bucket.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: zdp-train
spec:
  # For a GPU, give --set cluster.gpu_workers=1 in place of --workers 8.
  entrypoint: >-
    python -m pipeline train large_batch --no-promote --run-dir s3://YOUR_BUCKET/runs/first
    --workers 8
  # Each retry gets a new cluster, and resumes from the bucket.
  backoffLimit: 2
  # Ray's logs go with the head, so it stays for a day. The autoscaler removes the idle workers.
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 86400
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # no worker is placed beside the learner
      template:
        spec:
          containers:
            - name: ray-head
              image: YOUR_REGISTRY/zdp:cpu
              envFrom:
                - secretRef: {name: zdp-bucket}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 2
        minReplicas: 0
        maxReplicas: 32
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: YOUR_REGISTRY/zdp:cpu
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: YOUR_REGISTRY/zdp:gpu
                resources:
                  requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
