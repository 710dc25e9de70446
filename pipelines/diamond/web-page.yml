# One side of the diamond. It takes the catalogue's artifact as it was built.
triggers:
  - upstream: catalogue

stages:
  render:
    inputs: [catalogue/data]
    run: |
      mkdir site
      cp edition site/
      sed 's|\(.*\),.*|<p>\1</p>|' products.csv > site/index.html
    artifacts: { site: site/ }
