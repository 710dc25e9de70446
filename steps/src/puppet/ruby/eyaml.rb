# Gives hiera-eyaml the step's key, wherever hiera.yaml says that the key is, and notes all that it decrypts.
require 'digest'
require 'openssl'

module Pipeline
  module Eyaml
    class << self
      # With `placeholders`, nothing is decrypted.
      attr_accessor :key, :placeholders, :used
    end
    # Taken out of the environment, so that no command of Puppet's inherits it.
    self.key = ENV.delete('PIPELINE_EYAML_KEY')&.unpack1('m')
    self.key = nil if key == ''

    # Stands in for an encryptor. Encryption is randomised, so a digest of the ciphertext says nothing of the secret.
    module Placeholder
      def self.decode(text)
        text.gsub(/\s/, '')
      end

      def self.decrypt(ciphertext)
        "encrypted-#{Digest::SHA256.hexdigest(ciphertext)[0, 8]}"
      end
    end

    module Decryption
      def decrypt(ciphertext)
        plain = Eyaml.key && tag == 'PKCS7' ? Eyaml.decrypt_with_key(ciphertext) : super
        plain.tap { Secrets.add(plain, lines: Secrets::LONG_LINE) }
      end
    end

    module Encryptors
      def find(*)
        Eyaml.used = true
        Eyaml.placeholders ? Placeholder : super.tap { |encryptor| encryptor.singleton_class.prepend(Decryption) }
      end
    end

    # OpenSSL needs no certificate for this. With a wrong key it fails, or now and then returns random bytes.
    def self.decrypt_with_key(ciphertext)
      plain = OpenSSL::PKCS7.new(ciphertext).decrypt(OpenSSL::PKey.read(key, ''))
      plain.force_encoding('UTF-8').valid_encoding? ? plain : raise(OpenSSL::OpenSSLError)
    rescue OpenSSL::OpenSSLError
      raise ArgumentError, '`eyaml_key` is not the private key for this value'
    end

    begin
      require 'hiera/backend/eyaml'
      require 'hiera/backend/eyaml/encryptor'
      Hiera::Backend::Eyaml::Encryptor.singleton_class.prepend(Encryptors)
    rescue LoadError
      # Puppet reports this if a hierarchy needs the library.
    end
  end
end
