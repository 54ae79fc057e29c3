# docker compose -f containers/compose.yaml run --rm demo
# docker compose -f containers/compose.yaml up lab
x-image: &image
  build:
    context: ..
    dockerfile: containers/Dockerfile
  image: lodocp
  init: true
  shm_size: 1gb # Ranks on one machine talk through shared memory.
  volumes:
    - output:/home/lodocp/output
    - work:/home/lodocp/work

services:
  demo: *image
  lab:
    <<: *image
    command: lab
    ports:
      - "127.0.0.1:8888:8888"

volumes:
  output:
  work:
