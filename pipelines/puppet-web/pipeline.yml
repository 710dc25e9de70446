# Builds a site once, checks and compiles the control repository in puppet/, starts two containers, has Puppet serve
# the site from them, tests that from the outside, and removes them whatever has happened.
#
# Needs a Docker engine, and: apt-get install puppet-agent puppet-lint r10k facterdb cucumber openssh-client mmdebstrap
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

  compile:
    steps:
      - puppet_compile: { path: pipelines/puppet-web/puppet, roles: [role::web] }

  image:
    run: pipelines/puppet-web/make-image

  provision:
    needs: [check, compile, image]
    steps:
      - provision:
          fleet: trial
          provider: docker
          image: pipeline-example-host:1
          hosts:
            - count: 2
              roles: [role::web]
              certname: web{n}.example.org
              trusted: { pp_role: web }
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
            profile::shop: { release: "run ${PIPELINE_RUN}" }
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
