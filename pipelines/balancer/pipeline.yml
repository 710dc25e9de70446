# Deploys nginx before two application servers, each on a container of its own. Then it adds a third,
# takes one away, tests each state through the balancer, and removes everything.
#
# Needs a Docker engine, and: apt-get install cucumber openssh-client mmdebstrap
name: balancer
source:
  git: ../..
  poll: never

templates:
  answers:
    params: { SERVERS: }
    steps:
      - features: { path: pipelines/balancer/features }

stages:
  build:
    steps:
      - run: pipelines/balancer/build model
      - topology: { action: package, path: model, to: shop.tar }
    artifacts: { shop: shop.tar }

  image:
    run: pipelines/puppet-web/make-image

  deploy:
    needs: [build, image]
    environment: trial
    inputs: [shop]
    steps:
      - topology: { path: shop.tar }

  two-answer:
    needs: [deploy]
    extends: answers
    with: { SERVERS: app1 app2 }

  grow:
    needs: [two-answer]
    environment: trial
    inputs: [shop]
    steps:
      - topology: { path: shop.tar, commands: grow }

  three-answer:
    needs: [grow]
    extends: answers
    with: { SERVERS: app1 app2 app3 }

  shrink:
    needs: [three-answer]
    environment: trial
    inputs: [shop]
    steps:
      - topology: { path: shop.tar, commands: shrink }

  the-rest-answer:
    needs: [shrink]
    extends: answers
    with: { SERVERS: app2 app3 }

  undeploy:
    needs: [the-rest-answer]
    when: always
    environment: trial
    inputs: [shop]
    steps:
      - topology: { path: shop.tar, action: undeploy }
