require 'net/http'

When(/^I ask every host for "(.*)"$/) do |path|
  # The nil keeps a proxy from the environment out of it.
  @answers = ENV.fetch('FLEET_HOSTS').split.map { |host| [host, Net::HTTP.new(host, 80, nil).get(path)] }
end

Then(/^each answers (\d+) with "(.*)"$/) do |status, text|
  @answers.each do |host, answer|
    raise "#{host} answered #{answer.code}: #{answer.body}" unless answer.code == status.to_s && answer.body.include?(text)
  end
end
