# Adds RATE percent of tax to a price in cents.
{ print money($1 + $1 * ENVIRON["RATE"] / 100) }
