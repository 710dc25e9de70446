# A catalog as plain data, for diff/compare.rs.
require 'digest'

module Pipeline
  module Resources
    ORDERING = %i[before notify require stage subscribe].freeze
    # These reach the resources of a class or a defined type only on the host.
    INHERITED = %i[noop schedule].freeze
    IN_EVERY_CATALOG = %w[Class[Settings] Class[main] Stage[main]].freeze
    # A larger file is compared by its digest.
    MAX_TEXT = 1 << 20

    module_function

    def of(catalog, environment)
      hidden_files = catalog.resources.select { |it| it.type == 'Concat_file' && hides_diff?(it) }
      hidden_targets = hidden_files.flat_map { |it| [it.title, it[:path], it[:tag]] }.compact
      shown = catalog.resources.reject { |it| IN_EVERY_CATALOG.include?(it.ref) || it.type == 'Node' }
      shown.to_h do |resource|
        parameters = parameters_of(resource, environment).merge(containers_of(resource, catalog))
        hidden = parameters.keys.select { |name| hidden?(resource, name, hidden_targets) }
        place = resource.file && resource.line && "#{Pipeline.relative(resource.file)}:#{resource.line}"
        [plain(resource.ref), { parameters: plain(parameters), hidden: hidden, place: place }]
      end
    end

    # The parameters of a class or a defined type show in the resources that it declares.
    def parameters_of(resource, environment)
      parameters = resource.to_hash.compact
      parameters.reject! { |name, value| name == resource.send(:namevar) && value == resource.title }
      parameters = parameters.slice(*ORDERING, *INHERITED) unless resource.builtin_type? || resource.exported?
      ORDERING.each { |name| parameters[name] &&= [parameters[name]].flatten.map(&:to_s).uniq.sort }
      parameters[:exported] = true if resource.exported?
      parameters.transform_keys(&:to_s).merge(contents(Graph.source_of(resource, environment)))
    end

    # What orders or notifies a class also reaches the classes that it contains.
    def containers_of(resource, catalog)
      containers = resource.type == 'Class' ? catalog.adjacent(resource, direction: :in) : []
      names = containers.reject { |it| it.type == 'Stage' }.map(&:ref).sort
      names.empty? ? {} : { 'contained by' => names }
    end

    def contents(source)
      return {} unless source
      return { 'content' => File.binread(source) } unless File.directory?(source)

      files = Dir.glob('**/*', File::FNM_DOTMATCH, base: source).select { |file| File.file?("#{source}/#{file}") }
      files.to_h { |file| ["content of #{file}", File.binread("#{source}/#{file}")] }
    end

    def hides_diff?(resource)
      %w[false no].include?(resource[:show_diff].to_s)
    end

    def hidden?(resource, name, hidden_targets)
      return true if resource.sensitive_parameters.include?(name.to_sym) || sensitive?(resource[name.to_sym])
      return true if name.match?(/(\A|_)password(_hash)?\z/)

      name.match?(/\A(content|value)\b/) && (hides_diff?(resource) || hidden_targets.include?(resource[:target]))
    end

    def sensitive?(value)
      case value
      when Array then value.any? { |item| sensitive?(item) }
      when Hash then sensitive?(value.to_a)
      when Graph.deferred_class then sensitive?(value.arguments)
      else value.is_a?(Puppet::Pops::Types::PSensitiveType::Sensitive)
      end
    end

    def plain(value)
      case value
      when nil, true, false, Integer then value
      when Array then value.map { |item| plain(item) }
      when Hash then value.to_h { |key, item| [plain(key).to_s, plain(item)] }
      when Puppet::Pops::Types::PSensitiveType::Sensitive then plain(value.unwrap)
      when Graph.deferred_class then { 'Deferred' => value.name, 'arguments' => plain(value.arguments) }
      when Puppet::Pops::Types::PBinaryType::Binary then plain(value.binary_buffer)
      else text(value.to_s.dup.force_encoding('UTF-8'))
      end
    end

    # The two sides of a diff lie in different folders, and on a host both would be in /opt/pipeline.
    def text(string)
      is_text = string.valid_encoding? && !string.include?("\0") && string.bytesize <= MAX_TEXT
      return string.gsub(ROOT, '/opt/pipeline') if is_text

      "(#{string.bytesize} bytes, SHA-256 #{Digest::SHA256.hexdigest(string)[0, 12]})"
    end
  end
end
