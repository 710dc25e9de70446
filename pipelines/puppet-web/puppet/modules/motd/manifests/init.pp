# @summary Writes the message of the day.
#
# @param lines
#   The message.
class motd (
  Array[String] $lines,
) {
  file { '/etc/motd':
    content => "${lines.join("\n")}\n",
    mode    => '0644',
  }
}
