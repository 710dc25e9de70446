# Builds a small program once, tests that very binary in two ways side by side, and packages it.
name: word-count
source:
  git: ../..
  poll: never

params:
  VERSION: 1.0.0

env:
  PROJECT: pipelines/word-count

stages:
  unit-tests:
    run: |
      rustc --edition 2021 --test "$PROJECT/wordcount.rs" -o unit-tests
      ./unit-tests

  build:
    run: |
      mkdir dist
      rustc --edition 2021 -O -C strip=symbols "$PROJECT/wordcount.rs" -o dist/wordcount
      echo "RELEASE=wordcount-$VERSION+$(git rev-parse --short HEAD)" >> "$PIPELINE_OUTPUT"
    timeout: 5m
    artifacts: { app: dist/ }

  smoke-test:
    needs: [build]
    inputs: [app]
    run: |
      echo "To be, or not to be" | dist/wordcount | tee counts
      printf '2 be\n2 to\n1 not\n1 or\n' | diff - counts

  load-test:
    needs: [build]
    inputs: [app]
    run: |
      yes "red green green" | head -n 200000 | dist/wordcount | tee counts
      printf '400000 green\n200000 red\n' | diff - counts

  package:
    needs: [unit-tests, smoke-test, load-test]
    inputs: [app]
    run: tar -czvf "$RELEASE.tar.gz" -C dist wordcount
    artifacts: { release: "*.tar.gz" }
