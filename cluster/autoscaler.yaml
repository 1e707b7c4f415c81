# For `ray up cluster/autoscaler.yaml`. Valid by Ray's schema; never launched on AWS.
# Fill in the images (from cluster/Dockerfile), the region, and an instance profile for the head
# that may launch nodes, read the machine image's id (ssm:GetParameters) and use the bucket. Only
# the head touches the bucket. Every node must be able to pull its image.
# Then train by giving `ray job submit` this command:
#   python -m pipeline train large_batch --no-promote --run-dir s3://YOUR_BUCKET/runs/first --workers 8
# For a GPU, give --set cluster.gpu_workers=1 in place of --workers 8.
cluster_name: zdp
max_workers: 20
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: YOUR_REGISTRY/zdp:cpu
  container_name: zdp

head_node_type: head
available_node_types:
  head:
    # No worker is placed beside the learner, which every step waits for.
    resources: {CPU: 0}
    node_config:
      InstanceType: m7i.xlarge
      # AWS's current Deep Learning Base image in the region, which has Docker and a recent NVIDIA
      # driver. Ray's default is an Ubuntu 18.04 image with CUDA 11.
      ImageId: &machine_image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
      IamInstanceProfile: {Name: YOUR_HEAD_PROFILE}
  cpu:
    # One instance type for all CPU workers keeps the weights reproducible bit for bit.
    min_workers: 0
    max_workers: 16
    resources: {CPU: 16}
    node_config:
      InstanceType: c7a.4xlarge
      ImageId: *machine_image
      InstanceMarketOptions: {MarketType: spot}
  gpu:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 4, GPU: 1}
    docker:
      worker_image: YOUR_REGISTRY/zdp:gpu
      # Ray adds only --runtime=nvidia, which shows no GPU to an image that does not ask for one.
      worker_run_options: [--gpus=all]
    node_config:
      InstanceType: g6.xlarge
      ImageId: *machine_image

# The images hold everything. Left out, these lists would get Ray's own install commands.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# `ray up` hands your token to the nodes, in ~/.ray/auth_token.
auth_mode: token
head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
