# A library and two services, each with its stages in its own folder. Run it twice, and nothing is
# built again; change one service, and only that is:
#
#   pipeline run pipelines/monorepo/pipeline.yml
#   pipeline graph pipelines/monorepo/pipeline.yml
name: monorepo
source:
  git: ../..
  poll: never
include: ["pipelines/monorepo/*/stages.yml"]

templates:
  # A service is one script, with the library put before it.
  service:
    params: { NAME: }
    needs: [../money:build]
    inputs: [../money:library]
    reuse: { paths: ["${NAME}.awk"] }
    run: mkdir dist && cat ../money/dist/money.awk "$NAME.awk" > "dist/$NAME.awk"
    artifacts: { service: dist/ }

stages:
  bundle:
    needs: ["pipelines/monorepo/*:test"]
    inputs: ["pipelines/monorepo/*:service"]
    reuse: { paths: [] }
    run: mkdir bundle && cp pipelines/monorepo/basket/dist/* pipelines/monorepo/invoice/dist/* bundle
    artifacts: { bundle: bundle/ }
