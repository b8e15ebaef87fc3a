# Maps gathers.zarr in the folder $DATA to cube.zarr beside it:
#   DATA=/survey RUN_AS="$(id -u):$(id -g)" docker compose -f docker/compose.yaml run --rm cuda
x-run: &run
  command: [run, gathers.zarr, --output, cube.zarr, --log-format, json]
  user: "${RUN_AS:-1000}"
  volumes:
    - "${DATA:?Set DATA to the folder that holds gathers.zarr}:/data"
    - cache:/cache # compiled code
  stop_grace_period: 2m # time to write a checkpoint

volumes:
  cache:

services:
  cpu:
    <<: *run
    image: ifdg:cpu
    build: { context: .., dockerfile: docker/Dockerfile, target: cpu }
  cuda:
    <<: *run
    image: ifdg:cuda
    build: { context: .., dockerfile: docker/Dockerfile, target: cuda }
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: all, capabilities: [gpu] }
