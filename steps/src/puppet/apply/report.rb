# Prints, one to a line as JSON, each resource of a Puppet report that did not simply stay as it was.
require 'json'
require 'yaml'

document = Psych.parse_file(ARGV[0])
# Without its tags the report is plain data, and loading it runs no Puppet code.
document.each { |node| node.tag = nil if node.respond_to?(:tag=) }
statuses = document.to_ruby['resource_statuses'] || {}
puts 'pipeline-apply:report follows'
statuses.each_value do |status|
  effect = if status['failed'] || status['failed_to_restart'] then 'failed'
           elsif status['changed'] || status['restarted'] then 'changed'
           elsif status['out_of_sync'] then 'pending'
           else next
           end
  message = (status['events'] || []).map { |event| event['message'].to_s.scrub }.join('; ')[0, 2000]
  resource = { resource: status['resource'].to_s, effect: effect, message: message, file: status['file'], line: status['line'] }
  puts "pipeline-apply:resource #{JSON.generate(resource)}"
end
