default:
  provider: docker
  image: pipeline-example-host:1
