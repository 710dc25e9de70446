# For check.rb: hiera.yaml, and the data that it names.
require 'pathname'
require 'yaml'

NOT_A_MAPPING = 'Hiera data must be a mapping of keys to values; is a space missing after a colon?'.freeze
CONVERT = 'convert the file to version 5'.freeze

def line_of(text, word)
  (text.lines.index { |line| line.match?(/(?<![\w-])#{Regexp.escape(word)}(?![\w-])/) } || 0) + 1
end

def load_yaml(text)
  YAML.safe_load(text, permitted_classes: [Symbol], aliases: true)
end

# The node that a YAML mapping has under this key.
def value_in(mapping, key)
  return unless mapping.is_a?(Psych::Nodes::Mapping)

  mapping.children.each_slice(2).find { |name, _| name.is_a?(Psych::Nodes::Scalar) && name.value == key }&.last
end

# Puppet reads a hiera.yaml at the top of an environment or a module. Any other may be for another tool.
def read_by_puppet?(file)
  folder = File.dirname(file)
  folder == '.' || %w[environment.conf manifests metadata.json].any? { |name| File.exist?("#{folder}/#{name}") }
end

def hiera_configuration(stream, text, file)
  return [] unless read_by_puppet?(file)

  settings = load_yaml(text)
  return [[1, nil, 'hiera.yaml must be a mapping, with `version: 5` and a `hierarchy`']] unless settings.is_a?(Hash)

  has_version3_keys = settings.keys.any?(Symbol) || settings.key?('backends')
  case settings['version'] || (3 if has_version3_keys)
  when 5 then hiera_version5(settings, text, file) + duplicate_levels(stream)
  when 4 then [[line_of(text, 'version'), nil, "version 4 is deprecated; #{CONVERT}", :warning]]
  when 3 then [[1, nil, "Puppet ignores a version 3 hiera.yaml in an environment or a module; #{CONVERT}", :warning]]
  when nil then [[1, nil, '`version: 5` is missing']]
  else [[line_of(text, 'version'), nil, 'the version must be the number 5']]
  end
rescue Psych::Exception => e
  [[1, nil, e.message]]
end

def hiera_version5(settings, text, file)
  require 'puppet'
  require 'puppet/pops'
  lookup = Puppet::Pops::Lookup
  path = Pathname(file).expand_path
  # Only a module may have a `default_hierarchy`.
  is_environment = path.dirname.join('environment.conf').exist?
  owner = is_environment ? lookup::EnvironmentDataProvider.new : lookup::ModuleDataProvider.new('module')
  lookup::HieraConfigV5.new(path.dirname, path, settings, owner)
  []
rescue Puppet::Error, ArgumentError => e
  message = e.message.sub(/\AThe Lookup Configuration at '.*?' has wrong type, /m, '').gsub(/\s*\(file: [^)]*\)/, '')
  message.lines.map(&:strip).reject(&:empty?).map do |line|
    word = line[/(?:unrecognized key|hierarchy) '([^']+)'/, 1] || line.scan(/entry '([^']+)'/).flatten.last
    [word ? line_of(text, word) : 1, nil, line]
  end
end

def duplicate_levels(stream)
  levels = value_in(stream.children.first.root, 'hierarchy')&.children || []
  names = levels.map { |level| value_in(level, 'name') }.grep(Psych::Nodes::Scalar)
  repeated = names.group_by(&:value).values.flat_map { |same| same.drop(1) }
  repeated.map { |name| at(name, "two levels are named '#{name.value}'") }
end

# Patterns for the files that the hiera.yaml in this folder can name.
def data_patterns(folder)
  (@data_patterns ||= {})[folder] ||= begin
    settings = load_yaml(folder.join('hiera.yaml').read(encoding: 'BOM|UTF-8'))
    levels = settings.values_at('hierarchy', 'default_hierarchy').compact.flatten
    levels = [{ 'path' => 'common.yaml' }] if levels.empty?
    levels.flat_map do |level|
      data = File.expand_path(level['datadir'] || settings.dig('defaults', 'datadir') || 'data', folder)
      paths = level.values_at('path', 'paths', 'glob', 'globs').flatten + [level['mapped_paths']&.last]
      paths.compact.map { |path| "#{data}/#{path}".gsub(/%\{[^}]*\}/, '*').gsub('**/', '*') }
    end
  rescue StandardError
    []
  end
end

def hiera_data?(file)
  path = Pathname(file).expand_path
  above = path.dirname.ascend.to_a
  top = above.index { |folder| folder.join('.git').exist? } || (file.count('/') + 2)
  above = above.take(top + 1)
  configured = above.select { |folder| folder.join('hiera.yaml').file? }
  patterns = configured.flat_map { |folder| data_patterns(folder) }
  return true if patterns.any? { |pattern| path.fnmatch?(pattern, File::FNM_EXTGLOB) }

  # A Puppet server's own hiera.yaml is not in the repository.
  !file.end_with?('.json') && above.any? do |folder|
    name = folder.basename.to_s
    name == 'hieradata' || (name == 'data' && configured.empty? && folder.join('common.yaml').exist?)
  end
end

def hiera_data(stream)
  top = stream.children.first&.root
  return [] if top.nil? || (top.is_a?(Psych::Nodes::Scalar) && top.plain && ['', '~', 'null'].include?(top.value))
  return [at(top, NOT_A_MAPPING)] unless top.is_a?(Psych::Nodes::Mapping)

  keys = top.children.each_slice(2).map(&:first).grep(Psych::Nodes::Scalar)
  odd = keys.select { |key| key.value.match?(/\A::\w|\A[a-z]\w*(::\w+)*(:|:::)\w+(::\w+)*\z/) }
  odd.map { |key| [*at(key, "no parameter has the key '#{key.value}'; join its parts with two colons"), :warning] }
end
