# What an apply tells of its resources: their effects and the diffs of files, without any secret.
require 'digest'
require 'puppet/configurer'
require 'puppet/type/file/data_sync'

module Pipeline
  # A host may still have the value that a secret had before, so nothing is shown of a resource that holds or held one.
  module SecretResources
    RECORD = "#{ROOT}.secret-resources".freeze
    @digests = File.exist?(RECORD) ? File.readlines(RECORD, chomp: true).to_set : Set.new

    class << self
      def mark(catalog)
        catalog.resources.each do |resource|
          add(resource.type == :file ? resource[:path] : resource.ref) if holds_secret?(resource)
          hide_checksum(resource.property(:content)&.should) if resource.type == :file && include?(resource[:path])
          next unless include?(resource.ref)

          values = resource.properties.reject { |property| %i[ensure returns].include?(property.name) }
          values.each { |property| property.sensitive = true }
        end
      end

      def include?(name)
        @digests.include?(Digest::SHA256.hexdigest(name))
      end

      def add(name)
        digest = Digest::SHA256.hexdigest(name)
        File.write(RECORD, "#{digest}\n", mode: 'a', perm: 0o600) if @digests.add?(digest)
      end

      # A short secret could be guessed from the checksum of its file.
      def hide_checksum(value)
        Secrets.add(value.to_s[/\A\{\w+\}(\h+)\z/, 1])
      end

      private

      def holds_secret?(resource)
        resource.parameters.each_value.any?(&:sensitive) || Secrets.in?(resource.original_parameters.values)
      end
    end
  end

  # For the `content` and the `source` of a file.
  module Diffs
    def self.by_resource
      @by_resource ||= {}
    end

    def diff(path, wanted)
      SecretResources.add(path) if [path, wanted].any? { |file| Secrets.in?(File.binread(file)) }
      text = SecretResources.include?(path) ? '[diff redacted: the file holds a secret]' : super
      Diffs.by_resource[resource.ref] = text.dup.force_encoding('UTF-8').scrub.sub(/\A--- .*\n\+\+\+ .*\n/, '')
      text
    end

    # Files that Puppet assembles late, as `concat` does, are seen only here.
    def checksum_insync?(_parameter, current, *)
      is_secret = Secrets.in?(respond_to?(:actual_content) ? actual_content : nil)
      SecretResources.add(resource[:path]) if is_secret
      [current, should].each { |it| SecretResources.hide_checksum(it) } if SecretResources.include?(resource[:path])
      super
    end
  end

  module Report
    MAX_MESSAGE = 500
    MAX_DIFF = 100_000

    def send_report(report)
      cycle = report.logs.find { |log| log.level == :err && log.message.match?(/\AFound \d+ dependency cycle/) }
      Pipeline.emit('problem', cycle.message.sub(/(\\n)?Try the '--graph'.*/m, '').gsub(/\\n|\n/, ' ')) if cycle
      Pipeline.emit('report', 'follows')
      report.resource_statuses.each_value do |status|
        Pipeline.emit('resource', described(status)) if effect_of(status)
      end
      super
    end

    private

    def effect_of(status)
      if status.failed || status.failed_to_restart then 'failed'
      elsif status.changed || status.restarted then 'changed'
      elsif status.out_of_sync then 'pending'
      end
    end

    def described(status)
      messages = status.events.map { |event| Secrets.redact(event.message) }
      {
        name: Secrets.redact(status.resource),
        effect: effect_of(status),
        message: Pipeline.relative(messages.join('; '))[0, MAX_MESSAGE],
        place: status.file && status.line && "#{Pipeline.relative(status.file)}:#{status.line}",
        diff: Diffs.by_resource[status.resource]&.slice(0, MAX_DIFF)
      }
    end
  end

  Puppet::DataSync.prepend(Diffs)
  Puppet::Configurer.prepend(Report)
end
