# Compiles the catalogs that request.json asks for, and writes results.json. Both are defined in compile/compiler.rs.
# Puppet is loaded once, and each worker is a fork that keeps the code which it has parsed.
$LOAD_PATH.unshift(__dir__)
require 'facter'
%w[environment packages secrets eyaml expectations].each { |name| require_relative name }
require 'puppet/parser/compiler'
%w[facts findings targets graph resources catalog].each { |name| require_relative name }

module Pipeline
  class Refusal < StandardError; end

  def self.warnings
    @warnings ||= []
  end

  class Compilation
    def initialize(request)
      @request = request
      Secrets.add(request['secrets'], lines: Secrets::LONG_LINE)
      folders = %w[confdir codedir vardir logdir rundir publicdir].map { |name| "--#{name}=#{ROOT}/state/#{name}" }
      others = ["--hiera_config=#{ROOT}/hiera.yaml", '--certname=compiler']
      Puppet.initialize_settings(Pipeline.arguments + folders + others)
      Graph.pretend_to_be_a_host
      environment = Puppet.lookup(:environments).get!(SETTINGS['environment'])
      @manifest = Pipeline.main_manifest(environment)
      # `config_version` names a command for the host, and changes no resource.
      modulepath = environment.full_modulepath
      @environment = Puppet::Node::Environment.create(environment.name, modulepath, @manifest || :no_manifest)
      # As `puppet apply` does, so that a module's Ruby can require its other files.
      @environment.each_plugin_directory { |folder| $LOAD_PATH << folder }
    end

    def run
      sets = nil
      targets = Targets.new(@environment, @manifest)
      wanted = targets.of(@request)
      @request['pipeline_fact'] = Facts.fleet_of(wanted, targets.roles)
      jobs = wanted.flat_map do |target|
        own = target.recorded_facts && [['last apply', target.recorded_facts]]
        (own || (sets ||= Facts.sets(@request))).map { |name, facts| [target, name, facts] }
      end
      count = [@request['workers'], jobs.size].min
      shares = jobs.each_with_index.group_by { |_, position| position % count }
      processes = shares.map { |worker, share| fork { work(worker, share) } }
      statuses = processes.map { |process| Process.wait2(process).last }
      statuses.each { |status| raise "a worker ended early: #{status}" unless status.success? }
      { workers: count, warnings: Pipeline.warnings }
    end

    private

    def work(worker, jobs)
      catalogs = jobs.map do |(target, facts_name, facts), position|
        result = Catalog.new(@environment, @manifest, target, facts, @request).result
        # A main manifest that did not parse would count as empty from now on.
        @environment.check_for_reparse
        result.merge(position: position, name: target.name, facts: facts_name, is_guess: target.is_guess == true)
      end
      results = { catalogs: catalogs, secrets: Secrets.known.to_a }
      File.write("#{ROOT}/results-#{worker}.json", JSON.generate(results, max_nesting: false))
    end
  end
end

outcome = begin
  Pipeline::Compilation.new(JSON.parse(File.read("#{Pipeline::ROOT}/request.json"))).run
rescue Pipeline::Refusal, Puppet::Error => e
  { refusal: Pipeline.relative(e.message) }
end
File.write("#{Pipeline::ROOT}/results.json", JSON.generate(outcome))
