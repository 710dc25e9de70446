# Turns Puppet's errors and warnings into findings, each with a file and a line.
module Pipeline
  class Findings
    Place = Struct.new(:file, :line, :pos)
    PLACE_IN_TEXT = /\s*\(file: ([^,()]+)(?:, line: (\d+))?(?:, column: (\d+))?\)/.freeze
    # Parts of Puppet's messages that say nothing of the mistake.
    NOISE = Regexp.union(
      'Evaluation Error: ', /Error while evaluating an? [^,]+, /, '(file & line not available)', /\(location: .*\)/
    )

    CLASSIFIES = /\b(include|contain|require)\b.*\$|\$.*\.include|\bclasses\b|hiera_include|\$trusted/.freeze
    NO_VALUE = /did not find a value|undef|empty string|Unknown variable/i.freeze

    # Some errors, such as a failed lookup, name no place. They get that of the call which raised them.
    module CallPlaces
      BY_ERROR = {}.compare_by_identity

      def call_function(name, arguments, call, *rest, &block)
        super
      rescue StandardError => e
        BY_ERROR[e] ||= Place.new(call.file, call.line, call.pos) if call.respond_to?(:line)
        raise
      end
    end
    Puppet::Pops::Evaluator::EvaluatorImpl.prepend(CallPlaces)

    def initialize(environment, manifest, role, certname)
      @environment = environment
      @manifests = Pipeline.manifest_files(manifest.to_s)
      @role = role
      @certname = certname
    end

    def of_error(error)
      message = error.respond_to?(:basic_message) ? error.basic_message : error.message
      finding([message, Packages.advice_for(error.message)].compact.join('; '), place_of(error), role_place)
    end

    # One without a place is put at the main manifest, so that the catalogs which share it list it once.
    def of_warning(log)
      finding(log.message, log.file && log.line && Place.new(log.file, log.line), nil)
    end

    def of_problem(message, file = nil, line = nil)
      finding(message, file && line && Place.new(file, line), role_place)
    end

    # Whether the error comes from a line of the main manifest that classifies nodes by their facts, or refuses them.
    def about_identity?(error)
      place = place_of(error)
      return false unless @manifests.include?(place&.file)

      line = File.readlines(place.file)[place.line - 1].to_s.scrub
      return true if line.match?(/\bfail\b/)
      return false unless line.match?(CLASSIFIES)

      # A class whose whole name is written somewhere is a mistake, and one whose name is made from a fact is not.
      missing_class = error.message[/Could not find class (\S+)/, 1]
      missing_class ? missing_class.end_with?('::') || line.match?(/"[^"]*\$[^"]*"/) : error.message.match?(NO_VALUE)
    end

    private

    def causes(error)
      return [] unless error

      [error, *causes((error.original if error.respond_to?(:original)) || error.cause)]
    end

    def place_of(error)
      placed = causes(error).find { |it| it.respond_to?(:file) && it.file && it.respond_to?(:line) && it.line }
      return Place.new(placed.file, placed.line, (placed.pos if placed.respond_to?(:pos))) if placed

      causes(error).filter_map { |it| CallPlaces::BY_ERROR[it] }.last unless error.message.match?(PLACE_IN_TEXT)
    end

    def finding(message, place, fallback)
      named = message.scan(PLACE_IN_TEXT).last
      place ||= named ? Place.new(*named) : fallback || Place.new(@manifests.first || "#{CODE}/", 1)
      message = message.sub(/#{PLACE_IN_TEXT}\z/, '') if named&.first(2) == [place.file, place.line&.to_s]
      message = message.gsub(NOISE, '').gsub(/ (for|on node) #{Regexp.escape(@certname)}\b/, '')
      {
        message: Pipeline.relative(Secrets.redact(message).split.join(' ').delete_suffix(';')),
        file: Pipeline.relative(place.file),
        line: place.line.to_i,
        column: place.pos&.to_i
      }
    end

    def role_place
      name, *rest = @role.to_s.split('::')
      folder = name && @environment.module(name)&.path
      file = "#{folder}/manifests/#{rest.empty? ? 'init' : rest.join('/')}.pp"
      return unless folder && File.file?(file)

      definition = File.readlines(file).index { |line| line.scrub.match?(/\A\s*class\s/) }
      Place.new(file, definition.to_i + 1)
    end
  end
end
