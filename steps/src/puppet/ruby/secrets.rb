# Knows every secret that a compilation has seen, so that logs and diffs can leave them out.
require 'set'

module Pipeline
  module Secrets
    # A shorter secret is recognised only as a whole value, since it would match ordinary words.
    MIN_LENGTH = 4
    # Such a line of a `Sensitive` value is also recognised alone, since a template may indent the lines of a key.
    # Its other lines are not, because a template that uses a secret is `Sensitive` as a whole.
    KEY_LINE = /\A\S{20,}\z/.freeze
    # Of a stage's secret or of decrypted data, each line of this length is recognised alone.
    LONG_LINE = /.{8}/.freeze
    REDACTED = '[redacted]'.freeze
    @known = Set.new

    class << self
      attr_reader :known

      def add(value, lines: KEY_LINE)
        strings_in(value, keys: false).each do |text|
          parts = [text.strip, *text.lines.map(&:strip).grep(lines)]
          parts.each { |secret| @pattern = nil if !secret.empty? && @known.add?(secret) }
        end
      end

      def in?(value)
        !@known.empty? && strings_in(value).any? { |text| @known.include?(text.strip) || pattern.match?(text) }
      end

      def redact(text)
        @known.empty? ? text.to_s.scrub : as_text(text.to_s).gsub(pattern, REDACTED)
      end

      # What a function makes of a secret, such as its Base64 or its hash, is a secret too.
      def add_derived(result, arguments)
        add(strings_in(result).reject { |text| in?(text) } - strings_in(arguments)) if in?(arguments)
      end

      private

      def as_text(string)
        string.dup.force_encoding('UTF-8').scrub
      end

      def strings_in(value, keys: true)
        case value
        when String then [as_text(value)]
        when Array then value.flat_map { |item| strings_in(item, keys: keys) }
        when Hash then strings_in(keys ? value.to_a : value.values, keys: keys)
        when Puppet::Pops::Types::PSensitiveType::Sensitive then strings_in(value.unwrap, keys: keys)
        when Puppet::Pops::Types::PBinaryType::Binary then strings_in([value.binary_buffer, value.to_s])
        when Numeric then [value.to_s].select { |text| text.length >= MIN_LENGTH }
        else []
        end
      end

      # Messages quote a value with its special characters escaped.
      def pattern
        @pattern ||= begin
          forms = @known.select { |secret| secret.length >= MIN_LENGTH }.flat_map { |it| [it, it.inspect[1..-2]] }
          Regexp.union(forms.uniq.sort_by { |form| -form.length })
        end
      end
    end

    module SensitiveValues
      def initialize(value)
        Secrets.add(value.is_a?(Numeric) ? value.to_s : value)
        super
      end
    end

    # The functions that a block calls are seen by themselves.
    module FunctionCalls
      def call_function(name, arguments, *rest, &block)
        super.tap { |result| Secrets.add_derived(result, arguments) unless block }
      end
    end

    # A part of a secret is a secret too: a slice of it, or what a pattern captures.
    module Slices
      def access(value, *)
        super.tap { |part| Secrets.add_derived(part, value) if value.is_a?(String) }
      end
    end

    module ScopeAccess
      def ephemeral_from(match, *)
        Secrets.add_derived(match.to_a, match.string) if match.is_a?(MatchData)
        super
      end

      def lookupvar(*)
        super.tap { |value| Templates.reads.last&.push(value) }
      end

      def call_function(*)
        super.tap { |value| Templates.reads.last&.push(value) }
      end
    end

    # An ERB template takes its values from the scope, not from arguments.
    module Templates
      READS_ALL = /\bscope\.to_hash|instance_variable_get/.freeze

      # For each template that is being evaluated, what it has asked its scope for.
      def self.reads
        @reads ||= []
      end

      def result(source = nil)
        Templates.reads << []
        super.tap do |text|
          next if Secrets.known.empty? || Secrets.in?(text)

          Secrets.add(text) if Secrets.in?(Templates.reads.last + variables_of(source || File.read(@__file__).scrub))
        end
      ensure
        Templates.reads.pop
      end

      private

      def variables_of(source)
        return scope.to_hash.values if source.match?(READS_ALL)

        source.scan(/@([a-z_]\w*)/).flatten.map { |name| instance_variable_get("@#{name}") }
      end
    end

    module LogMessages
      def message=(text)
        super(text && Secrets.redact(text))
      end

      def source=(source)
        super
        @source = Secrets.redact(@source)
      end
    end

    require 'puppet/parser/templatewrapper'
    Puppet::Pops::Types::PSensitiveType::Sensitive.prepend(SensitiveValues)
    Puppet::Pops::Evaluator::EvaluatorImpl.prepend(FunctionCalls)
    Puppet::Pops::Evaluator::AccessOperator.prepend(Slices)
    Puppet::Parser::Scope.prepend(ScopeAccess)
    Puppet::Parser::TemplateWrapper.prepend(Templates)
    Puppet::Util::Log.prepend(LogMessages)

    add(SETTINGS['secrets'], lines: LONG_LINE)
  end
end
