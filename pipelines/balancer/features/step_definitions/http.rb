require 'net/http'

When(/^I ask the balancer (\d+) times$/) do |times|
  # The nil keeps a proxy from the environment out of it.
  balancer = Net::HTTP.new(ENV.fetch('FLEET_SHOP_BALANCER'), 80, nil)
  @answers = Array.new(times.to_i) { balancer.get('/').body.strip }.uniq.sort
end

Then(/^each of the application servers has answered$/) do
  expected = ENV.fetch('SERVERS').split.map { |host| "/#{host}/server" }
  raise "expected #{expected}, and got #{@answers}" unless @answers == expected

  $stdout.puts "Answers came from #{@answers.join(', ')}"
end
