# The bottom of the diamond. It runs once for each edition, on a page and a list of that same edition.
triggers:
  - upstream: web-page
  - upstream: price-list

stages:
  bundle:
    inputs: [web-page/site, price-list/list]
    run: |
      cmp site/edition print/edition
      tar -czf shop.tar.gz site print
      echo "Published $(cat site/edition)"
    artifacts: { release: shop.tar.gz }
