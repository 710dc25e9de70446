profile::base::greeting: Welcome to the corner shop.
