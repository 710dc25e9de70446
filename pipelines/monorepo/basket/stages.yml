stages:
  build: { extends: service, with: { NAME: basket } }
  test:
    needs: [build]
    inputs: [service]
    reuse: { paths: [] }
    run: test "$(printf '2 150\n1 5\n' | awk -f dist/basket.awk)" = 3.05
