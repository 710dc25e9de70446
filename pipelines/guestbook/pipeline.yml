# Builds once, then migrates and deploys to staging, tests it there, waits for an approval, and does
# the same to production. Each "site" is a folder with an SQLite database. Needs sqlite3, and:
#
#   pipeline env create staging --pipeline guestbook
#   pipeline env create production --pipeline guestbook --branch main --approval
#   pipeline secret set SIGNING_KEY --environment production
name: guestbook
source:
  git: ../..
  poll: never
settings: pipelines/guestbook/config

x-migrate: &migrate
  - mkdir -p "$SITE"
  - migrate: { url: "sqlite://${DB_FILE}", path: pipelines/guestbook/db, rehearse: true }

x-deploy: &deploy
  - render: { template: dist/guestbook.conf.in, to: dist/guestbook.conf }
  - pipelines/guestbook/deploy dist

stages:
  build:
    run: cp -r pipelines/guestbook/app dist && echo "$PIPELINE_COMMIT" > dist/VERSION
    artifacts: { app: dist/ }

  migrate-staging:
    needs: [build]
    environment: staging
    steps: *migrate

  deploy-staging:
    needs: [migrate-staging]
    environment: staging
    inputs: [app]
    steps: *deploy

  smoke-test:
    needs: [deploy-staging]
    environment: staging
    run: '"$SITE/current/guestbook" | grep "$PIPELINE_COMMIT"'

  migrate-production:
    needs: [smoke-test]
    environment: production
    steps: *migrate

  deploy-production:
    needs: [migrate-production]
    environment: production
    inputs: [app]
    steps: *deploy
