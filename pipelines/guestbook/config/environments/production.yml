site: ${sites}/production
page:
  size: 50
signing:
  key: ${secret:SIGNING_KEY}
