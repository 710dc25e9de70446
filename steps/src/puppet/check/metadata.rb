# For check.rb: what declares modules, which is a Puppetfile and a module's metadata.json.

# Takes the declarations that r10k takes, and installs nothing.
class Puppetfile
  OPTIONS = %i[
    branch commit default_branch exclude_spec git install_path local password path ref rev revision source svn tag type
    username version
  ].freeze
  # What a Puppetfile may ask of r10k's own loader.
  Loader = Struct.new(:environment, :environment_name, :basedir)

  attr_reader :problems

  def initialize
    @librarian = Loader.new(Struct.new(:name, :ref).new('production', 'production'), 'production', Dir.pwd)
    @problems = []
    @names = []
  end

  def mod(title, options = nil)
    name = title.to_s[%r{\A(?:\w+[-/])?(\w+)\z}, 1]
    options = { version: options } unless options.is_a?(Hash)
    is_from_forge = (options.keys & %i[git svn local source]).empty? && options.fetch(:type, 'forge').to_s == 'forge'
    if name.nil? || (is_from_forge && name == title)
      report("'#{title}' is not a module's name such as 'puppetlabs-stdlib', and has no source such as :git")
    elsif @names.include?(name)
      report("the module '#{name}' is declared twice")
    end
    @names << name
    (options.keys - OPTIONS).each { |key| report("r10k ignores the option #{key.inspect} of '#{title}'", :warning) }
    version = options[:version]
    is_exact = [nil, :latest].include?(version) || version.to_s.match?(/\A\d+\.\d+\.\d+([-+].*)?\z/)
    return if is_exact || !is_from_forge

    report("r10k needs an exact version such as '1.2.3', or :latest, and not #{version.inspect}")
  end

  def forge(_location); end

  def moduledir(_folder); end

  private

  def report(message, severity = nil)
    line = caller_locations.find { |place| place.path.end_with?('Puppetfile') }&.lineno
    @problems << [line || 1, nil, message, severity]
  end
end

def puppetfile(text, file)
  syntax = ruby(text, file)
  return syntax if syntax.any?

  declarations = Puppetfile.new
  path = File.expand_path(file)
  Dir.chdir(File.dirname(path)) { declarations.instance_eval(text, path) }
  declarations.problems
rescue StandardError, ScriptError, SystemExit => e
  line = e.backtrace_locations&.find { |place| place.path == path }&.lineno
  is_unknown = e.is_a?(NameError) && e.name.match?(/\A[a-z]/)
  message = is_unknown ? "r10k does not know `#{e.name}`" : e.message.lines.first.to_s
  declarations.problems + [[line || 1, nil, message]]
end

def module_metadata(data, text, file)
  beside = ->(names) { names.any? { |name| File.exist?("#{File.dirname(file)}/#{name}") } }
  # Puppet does not read the metadata.json of a control repository.
  return [] if beside.call(%w[environment.conf]) || !beside.call(%w[manifests lib functions types tasks plans facts.d])
  return [[1, nil, 'metadata.json must be an object']] unless data.is_a?(Hash)

  require 'puppet'
  missing = %w[name source author version license dependencies].select { |key| data[key].nil? }
  found = missing.map { |key| [1, nil, "`#{key}` is missing, and Puppet needs it to load the module"] }
  if data['name'] && !data['name'].to_s.match?(%r{\A[[:alnum:]]+[-/][a-z][a-z0-9_]*\z})
    found << [line_of(text, '"name"'), nil, "the name must be like 'author-module'", :warning]
  end
  if data['version'] && !SemanticPuppet::Version.valid?(data['version'].to_s)
    found << [line_of(text, '"version"'), nil, "'#{data['version']}' is not a version such as 1.2.3"]
  end
  found + %w[dependencies requirements].flat_map { |key| requirements(data[key], text, key) }
end

def requirements(list, text, key)
  return [] if list.nil?
  unless list.is_a?(Array) && list.all? { |it| it.is_a?(Hash) && it['name'].is_a?(String) }
    return [[line_of(text, "\"#{key}\""), nil, "`#{key}` must be a list of objects, each with a `name`"]]
  end

  # Puppet itself reads only the dependencies.
  severity = :warning unless key == 'dependencies'
  list.map { |entry| entry['version_requirement'].to_s }.filter_map do |range|
    SemanticPuppet::VersionRange.parse(range) && nil
  rescue ArgumentError
    [line_of(text, range), nil, "'#{range}' is not a range of versions", severity]
  end
end
