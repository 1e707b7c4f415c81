# For nodes that have Ray but not zdp: `ray job submit --runtime-env cluster/runtime-env.yaml`,
# from a checkout. Each node installs the uploaded checkout's dependencies once, at the tested
# versions. The nodes must run the Ray of constraints.txt, which a job cannot replace.
pip:
  packages:
    - --constraint ${RAY_RUNTIME_ENV_CREATE_WORKING_DIR}/constraints.txt
    - ${RAY_RUNTIME_ENV_CREATE_WORKING_DIR}
config:
  setup_timeout_seconds: 1800
