# r10k evaluates this in place of the repository's Puppetfile; see puppetfile.rs. It gives r10k what
# `r10k deploy` would know of the environment, evaluates the real Puppetfile, and lists what that installs.
require 'json'
require 'open3'

module ::Pipeline
  FOLDER = File.dirname(__FILE__)
  REQUEST = JSON.parse(File.read("#{FOLDER}/request.json"))

  # r10k purges nothing that belongs to the control repository, and here nothing else is present.
  class Environment
    def name
      REQUEST['environment']
    end

    def desired_contents
      ['/**/*']
    end

    def module_conflicts?(_module)
      false
    end

    # r10k warns, and takes `default_branch`, if the environment has no ref.
    define_method(:ref) { REQUEST['control_branch'] } if REQUEST['control_branch']
  end

  def self.installed?(folder, options)
    return false if REQUEST['use_installed'] == 'never' || !File.directory?(folder)

    is_lenient = REQUEST['use_installed'] == 'unless_outdated'
    if options[:git] || options[:type].to_s == 'git'
      File.exist?("#{folder}/.git") ? at_ref?(folder, options, is_lenient) : is_lenient
    elsif options[:version].is_a?(String) && File.exist?("#{folder}/metadata.json")
      JSON.parse(File.read("#{folder}/metadata.json"))['version'] == options[:version]
    else
      is_lenient
    end
  rescue JSON::ParserError
    false
  end

  def self.at_ref?(folder, options, is_lenient)
    commit_of = lambda do |name|
      output, status = Open3.capture2e('git', '-C', folder, 'rev-parse', '--verify', '--quiet', "#{name}^{commit}")
      output if status.success?
    end
    ref = options.values_at(:tag, :commit, :ref, :branch, :version).compact.first || 'HEAD'
    refs = [ref == :control_branch ? REQUEST['control_branch'] : ref, options[:default_branch]].compact.map(&:to_s)
    names = refs.flat_map do |name|
      pinned = name.match?(/\A\h{7,}\z/) ? name : "refs/tags/#{name}"
      is_lenient ? [pinned, "origin/#{name}"] : [pinned]
    end
    wanted = names.lazy.filter_map(&commit_of).first
    !wanted.nil? && wanted == commit_of.call('HEAD')
  end
end

@librarian.environment = ::Pipeline::Environment.new
@librarian.instance_variable_set(:@environment_name, ::Pipeline::REQUEST['environment'])
@pipeline_index = { moduledir: 'modules', modules: [] }

define_singleton_method(:moduledir) do |folder|
  within = Pathname.new(File.expand_path(folder)).relative_path_from(Pathname.pwd).to_s
  if within.split('/').first == '..'
    warn "the moduledir #{folder} is outside the environment, so the modules go into modules/"
  else
    super(@pipeline_index[:moduledir] = within)
  end
end

define_singleton_method(:mod) do |name, options = nil|
  declared = options.is_a?(Hash) ? options.dup : { version: options }
  super(name, options)
  next if declared[:local] || declared[:type].to_s == 'local'

  path = @librarian.modules.last.path.relative_path_from(Pathname.pwd).to_s
  raise ArgumentError, "the module #{name} would be installed outside the environment" if path.split('/').first == '..'

  is_installed = ::Pipeline.installed?("#{::Pipeline::REQUEST['working_tree']}/#{path}", declared)
  @librarian.modules.pop if is_installed
  @pipeline_index[:modules] << { path: path, is_from_working_tree: is_installed }
end

instance_eval(::Pipeline::REQUEST['text'], ::Pipeline::REQUEST['puppetfile'])
File.write("#{::Pipeline::FOLDER}/index.json", JSON.generate(@pipeline_index))
