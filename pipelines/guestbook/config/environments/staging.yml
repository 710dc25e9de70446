title: Guestbook (staging)
site: ${sites}/staging
signing:
  key: only-for-staging
