# Loaded in place of Facter while catalogs are compiled, so that nothing is ever read from the runner.
module Facter
  class << self
    attr_writer :facts

    def to_hash
      @facts || {}
    end

    def value(name)
      to_hash.fetch(name.to_s) do
        name.to_s.split('.').reduce(to_hash) { |value, key| value[key] if value.is_a?(Hash) }
      end
    end

    def [](name)
      Struct.new(:name, :value).new(name, value(name)) unless value(name).nil?
    end
    alias fact []

    def version
      value('facterversion') || '4.0.0'
    end

    %i[add clear debug debugging flush loadfacts reset search search_external trace warn warnonce].each do |name|
      define_method(name) { |*| nil }
    end
  end
end
