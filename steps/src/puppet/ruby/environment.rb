# What applying and compiling share: the deployed folder, its module path, its main manifest and a node's identity.
require 'json'
require 'puppet'

module Pipeline
  ROOT = File.dirname(__dir__)
  # Written by `Deployment`, in deployment.rs.
  SETTINGS = JSON.parse(File.read("#{ROOT}/environment.json"))
  CODE = "#{ROOT}/environments/#{SETTINGS['environment']}".freeze
  # Where Debian's packages and Puppet's own put modules.
  SYSTEM_MODULES = %w[
    /etc/puppet/code/modules /usr/share/puppet/modules /etc/puppetlabs/code/modules /opt/puppetlabs/puppet/modules
  ].freeze

  # Puppet reads `modulepath` itself. The step's `modules` go before that, and what is otherwise at hand goes after.
  module ModulePath
    def modulepath
      own = raw_setting(:modulepath) ? [super] : ["#{CODE}/site-modules", "#{CODE}/site", super]
      installed = Array(SETTINGS['moduledir']).map { |folder| "#{CODE}/#{folder}" }
      ["#{ROOT}/modules", *own, *installed, "#{ROOT}/generated", *SYSTEM_MODULES].join(':').split(':').uniq.join(':')
    end
  end
  Puppet::Settings::EnvironmentConf.prepend(ModulePath)

  # A hierarchy may name the environment's own data by the path that it has on a Puppet server.
  module DataFolders
    ON_A_SERVER = %r{\A/etc/puppet(labs)?/(code/)?environments/#{SETTINGS['environment']}(?=/|\z)}.freeze

    %i[resolve_paths expand_globs expand_mapped_paths].each do |name|
      define_method(name) do |folder, *rest|
        super(folder && Pathname(folder.to_s.sub(ON_A_SERVER) { CODE }), *rest)
      end
    end
  end
  require 'puppet/pops'
  Puppet::Pops::Lookup::HieraConfig.prepend(DataFolders)

  module_function

  def arguments
    ["--environmentpath=#{ROOT}/environments", "--environment=#{SETTINGS['environment']}"]
  end

  # The file or folder that classifies nodes, or nil if their roles do.
  def main_manifest(environment)
    named = SETTINGS['manifest']
    return named == 'roles' ? nil : "#{CODE}/#{named}" if named

    manifest = environment.manifest.to_s
    if manifest != "#{CODE}/manifests" && manifest.start_with?(CODE) && !File.exist?(manifest)
      raise Puppet::Error, "environment.conf names the manifest `#{relative(manifest)}`, which does not exist"
    end

    manifest if manifest_files(manifest).any? { |file| File.basename(file) == 'site.pp' || !only_definitions?(file) }
  end

  def manifest_files(manifest)
    return [manifest].select { |file| File.file?(file) } unless File.directory?(manifest)

    Dir.glob('**/*.pp', base: manifest).sort.map { |file| "#{manifest}/#{file}" }
  end

  # True of the `manifests` folder of a module, which classifies no node.
  def only_definitions?(file)
    model = Puppet::Pops::Model
    body = Puppet::Pops::Parser::EvaluatingParser.singleton.parse_file(file).body
    statements = body.is_a?(model::BlockExpression) ? body.statements : [body].compact
    statements.all? { |it| it.is_a?(model::Nop) || (it.is_a?(model::Definition) && !it.is_a?(model::NodeDefinition)) }
  rescue Puppet::Error
    false
  end

  # `puppet apply` reads no certificate, so it would leave `$trusted['extensions']` empty.
  def trusted_information(node, extensions)
    Puppet::Context::TrustedInformation.new('local', node.parameters['clientcert'], extensions)
  end

  def relative(text)
    text.to_s.scrub.gsub("#{CODE}/", '').gsub("#{ROOT}/", '')
  end

  def quoted(names)
    names.map { |name| "`#{name}`" }.join(', ')
  end
end
