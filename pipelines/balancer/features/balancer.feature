Feature: The balancer shares out the work

  Scenario: Every application server answers, and no other
    When I ask the balancer 12 times
    Then each of the application servers has answered
