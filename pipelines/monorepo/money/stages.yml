stages:
  build:
    reuse: true
    run: mkdir dist && grep -v '^#' money.awk > dist/money.awk
    artifacts: { library: dist/ }
