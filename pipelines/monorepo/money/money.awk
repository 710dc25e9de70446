# Writes an amount of cents as people read it.
function money(cents) {
    return sprintf("%d.%02d", cents / 100, cents % 100)
}
