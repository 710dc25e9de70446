stages:
  build: { extends: service, with: { NAME: invoice } }
  test:
    matrix: { RATE: [0, 7, 20] }
    needs: [build]
    inputs: [service]
    reuse: { paths: [] }
    run: test "$(echo 10000 | awk -f dist/invoice.awk)" = "$((100 + RATE)).00"
