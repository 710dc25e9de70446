# The other side of the diamond.
triggers:
  - upstream: catalogue

stages:
  sort:
    inputs: [catalogue/data]
    run: |
      mkdir print
      cp edition print/
      sort -t, -k2 -n products.csv > print/prices.csv
    artifacts: { list: print/ }
