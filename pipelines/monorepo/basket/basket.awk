# Each line is a count and a price in cents.
{ total += $1 * $2 }
END { print money(total) }
