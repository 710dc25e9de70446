# Checks the ERB and YAML files that are named as arguments, without running anything in them.
# Prints a JSON list of [file, line, column, message, check].
require 'date'
require 'erb'
require 'json'
require 'yaml'

def erb(text, _file)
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

def at(node, message)
  [node.start_line + 1, node.start_column + 1, message]
end

# Of two equal keys the later wins unseen, which in Hiera data is always a mistake.
def duplicate_keys(stream)
  stream.grep(Psych::Nodes::Mapping).flat_map do |mapping|
    keys = mapping.children.each_slice(2).map(&:first).grep(Psych::Nodes::Scalar).reject { |key| key.value == '<<' }
    keys.group_by(&:value).values.flat_map { |same| same.drop(1) }.map { |key| at(key, "duplicate key '#{key.value}'") }
  end
end

def unknown_aliases(stream)
  anchors = stream.grep_v(Psych::Nodes::Alias).select { |node| node.respond_to?(:anchor) }.map(&:anchor)
  stream.grep(Psych::Nodes::Alias).reject { |node| anchors.include?(node.anchor) }.map { |node| at(node, "unknown alias '#{node.anchor}'") }
end

def dates(stream)
  scanner = Psych::ScalarScanner.new(Psych::ClassLoader.new)
  plain = stream.grep(Psych::Nodes::Scalar).select { |node| node.plain && node.value.match?(/\A\d{4}-/) }
  plain.reject { |node| scanner.tokenize(node.value).is_a?(String) }.map { |node| at(node, 'Hiera refuses a date; put it in quotes') }
end

def yaml(text, file)
  stream = Psych.parse_stream(text)
  is_hiera = !(File.expand_path(file).split('/').last(file.count('/') + 2) & %w[data hieradata]).empty?
  duplicate_keys(stream) + unknown_aliases(stream) + (is_hiera ? dates(stream) : [])
rescue Psych::SyntaxError => e
  [[e.line, e.column, [e.problem, e.context].compact.join(' ')]]
end

problems = ARGV.flat_map do |file|
  check = file.end_with?('.erb') ? 'erb' : 'yaml'
  text = File.read(file, encoding: 'UTF-8')
  invalid = text.lines.index { |line| !line.valid_encoding? || line.include?("\0") }
  found = invalid ? [[invalid + 1, nil, 'this line is not UTF-8; save the file as UTF-8']] : send(check, text.delete_prefix("\uFEFF"), file)
  found.map { |problem| [file, *problem, check] }
end
puts JSON.generate(problems)
