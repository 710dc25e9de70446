# Checks the templates, data and Ruby files that are named as arguments. Of these it runs only a Puppetfile.
# Goes after hiera.rb and metadata.rb, and prints a JSON list of [file, line, column, message, check, is_warning].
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
  unknown = stream.grep(Psych::Nodes::Alias).reject { |node| anchors.include?(node.anchor) }
  unknown.map { |node| at(node, "unknown alias '#{node.anchor}'") }
end

def dates(stream)
  scanner = Psych::ScalarScanner.new(Psych::ClassLoader.new)
  plain = stream.grep(Psych::Nodes::Scalar).select { |node| node.plain && node.value.match?(/\A\d{4}-/) }
  dates = plain.reject { |node| scanner.tokenize(node.value).is_a?(String) }
  dates.map { |node| at(node, 'Hiera refuses a date; put it in quotes') }
end

def yaml(text, file)
  stream = Psych.parse_stream(text)
  found = duplicate_keys(stream) + unknown_aliases(stream)
  return found + hiera_configuration(stream, text, file) if File.basename(file) == 'hiera.yaml' && found.empty?

  is_in_data_folder = !(File.expand_path(file).split('/').last(file.count('/') + 2) & %w[data hieradata]).empty?
  found += dates(stream) if is_in_data_folder || hiera_data?(file)
  found + (hiera_data?(file) ? hiera_data(stream) : [])
rescue Psych::SyntaxError => e
  [[e.line, e.column, [e.problem, e.context].compact.join(' ')]]
end

# data.rs reports JSON that does not parse, since Ruby's parser names no line.
def json(text, file)
  data = JSON.parse(text, max_nesting: false)
  return module_metadata(data, text, file) if File.basename(file) == 'metadata.json'

  hiera_data?(file) && !data.is_a?(Hash) ? [[1, nil, NOT_A_MAPPING]] : []
rescue JSON::ParserError
  []
end

def ruby(text, _file)
  RubyVM::InstructionSequence.compile(text, 'source')
  []
rescue SyntaxError => e
  line, message = e.message.scrub.match(/source:(\d+): (.*)/)&.captures
  [[line.to_i.clamp(1, text.lines.size), nil, message || e.message.scrub]]
rescue ArgumentError => e
  [[1, nil, e.message]]
end

CHECKS = { '.erb' => 'erb', '.json' => 'json', '.rb' => 'ruby' }.freeze
output = $stdout.dup
$stdout.reopen($stderr)
problems = ARGV.flat_map do |file|
  check = File.basename(file) == 'Puppetfile' ? 'puppetfile' : CHECKS.fetch(File.extname(file), 'yaml')
  text = File.read(file, encoding: 'UTF-8')
  # Ruby source may name another encoding, and may have anything in a comment.
  invalid = text.lines.index { |line| (!line.valid_encoding? && check != 'ruby') || line.include?("\0") }
  next [] if invalid && check == 'json'

  not_utf8 = invalid && [[invalid + 1, nil, 'this line is not UTF-8; save the file as UTF-8']]
  found = not_utf8 || send(check, text.delete_prefix("\uFEFF"), file)
  found.map { |line, column, message, severity| [file, line, column, message.scrub, check, severity == :warning] }
end
output.puts JSON.generate(problems)
