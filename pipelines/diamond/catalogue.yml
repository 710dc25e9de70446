# The top of a diamond: catalogue feeds web-page and price-list, and both feed publish.
#
#   pipeline server --pipelines pipelines/diamond
#   pipeline trigger catalogue
stages:
  build:
    run: |
      echo "edition $PIPELINE_RUN" > edition
      printf 'Bread,3\nCheese,7\nMilk,2\n' > products.csv
    artifacts: { data: [edition, products.csv] }
