# Answers every request with its own name: server.rb PORT NAME PIDFILE
require 'socket'

port, name, pidfile = ARGV
server = TCPServer.new(port.to_i)
# The port is open by the time that the caller goes on.
File.write(pidfile, fork do
  Process.setsid
  loop do
    Thread.new(server.accept) do |client|
      nil until client.gets.to_s.strip.empty?
      client.write("HTTP/1.0 200 OK\r\nContent-Type: text/plain\r\n\r\n#{name}\n")
      client.close
    end
  end
end)
