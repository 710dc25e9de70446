# Checks the ERB and YAML files that are named as arguments, without running anything in them.
# Prints a JSON list of [file, line, column, message, check].
require 'erb'
require 'json'
require 'yaml'

def erb(text)
  # ERB takes a tag that is never closed for plain text.
  open = text.gsub(/<%%|<%.*?%>/m) { |tag| tag.gsub(/[^\n]/, ' ') }.index('<%')
  return [[text[0, open].count("\n") + 1, nil, 'this <% is never closed']] if open

  # The generated code starts with one line of its own.
  RubyVM::InstructionSequence.compile("proc {#{ERB.new(text, trim_mode: '-').src}\n}", 'template', nil, 0)
  []
rescue SyntaxError => e
  line, message = e.message.scrub.match(/template:(\d+): (.*)/)&.captures
  [[line.to_i.clamp(1, text.lines.size), nil, message || e.message.scrub]]
end

def yaml(text)
  # Of two equal keys the later wins unseen, which in Hiera data is always a mistake.
  Psych.parse_stream(text).grep(Psych::Nodes::Mapping).flat_map do |mapping|
    keys = mapping.children.each_slice(2).map(&:first).grep(Psych::Nodes::Scalar).reject { |key| key.value == '<<' }
    keys.group_by(&:value).values.flat_map { |same| same.drop(1) }.map do |key|
      [key.start_line + 1, key.start_column + 1, "duplicate key '#{key.value}'"]
    end
  end
rescue Psych::SyntaxError => e
  [[e.line, e.column, [e.problem, e.context].compact.join(' ')]]
end

problems = ARGV.flat_map do |file|
  check = file.end_with?('.erb') ? 'erb' : 'yaml'
  text = File.read(file, encoding: 'UTF-8')
  invalid = text.lines.index { |line| !line.valid_encoding? || line.include?("\0") }
  found = invalid ? [[invalid + 1, nil, 'this line is not UTF-8; save the file as UTF-8']] : send(check, text.delete_prefix("\uFEFF"))
  found.map { |problem| [file, *problem, check] }
end
puts JSON.generate(problems)
