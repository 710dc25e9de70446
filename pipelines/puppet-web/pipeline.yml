# Builds a site once, checks its Puppet code, starts two containers, has Puppet serve the site from
# them, tests that from the outside, and removes them whatever has happened.
#
# Needs a Docker engine, and: apt-get install puppet-agent puppet-lint cucumber openssh-client mmdebstrap
name: puppet-web
source:
  git: ../..
  poll: never

stages:
  build:
    run: pipelines/puppet-web/site/build dist
    artifacts: { site: dist/ }

  check:
    steps:
      - puppet_check: { path: pipelines/puppet-web/puppet, fail_on_warnings: true }

  image:
    run: pipelines/puppet-web/make-image

  provision:
    needs: [check, image]
    steps:
      - provision:
          fleet: trial
          provider: docker
          image: pipeline-example-host:1
          hosts: [{ count: 2, roles: [shop::web] }]
          ports: [80]
          ttl: 30m

  apply:
    needs: [build, provision]
    inputs: [site]
    steps:
      - puppet_apply:
          fleet: trial
          path: pipelines/puppet-web/puppet
          parameters:
            shop::web: { release: "run ${PIPELINE_RUN}" }
          idempotent: true

  features:
    needs: [apply]
    steps:
      - features: { fleet: trial, path: pipelines/puppet-web/features }

  teardown:
    needs: [features]
    when: always
    steps:
      - destroy: { fleet: trial }
