Feature: The shop is open

  Scenario: Every host sells what was built
    When I ask every host for "/"
    Then each answers 200 with "<li>Cheese</li>"

  Scenario: The hosts know of each other
    When I ask every host for "/about"
    Then each answers 200 with "on 2 hosts"
