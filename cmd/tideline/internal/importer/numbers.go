package importer

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

var (
	// numberWithMark has, for each decimal mark, the numbers that have it. The other mark may group their thousands.
	numberWithMark = map[string]*regexp.Regexp{
		".": regexp.MustCompile(`^-?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?([eE][-+]?\d+)?$`),
		",": regexp.MustCompile(`^-?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][-+]?\d+)?$`),
	}
	// spacedThousands matches a space or an apostrophe that groups thousands, as in 1 234 or 1'234.
	spacedThousands = regexp.MustCompile(`(\d)[ '’\x{a0}\x{202f}](\d{3})`)
	// leadingZeros matches all the zeros that a number can do without, and the digit after them.
	leadingZeros = regexp.MustCompile(`^0*(\d)`)
)

// parseNumber returns a number in any usual spelling as JSON writes it. It works on the text, so no digit is lost.
func (c *conventions) parseNumber(text string) (string, error) {
	if _, err := strconv.ParseUint(text, 10, 64); err == nil && text[0] != '0' {
		return text, nil
	}
	number := strings.Replace(text, "−", "-", 1) // The typographic minus.
	number = strings.TrimPrefix(number, "+")
	for spacedThousands.MatchString(number) {
		number = spacedThousands.ReplaceAllString(number, "$1$2")
	}
	mark, err := c.decimalMarkOf(number, text)
	if err != nil {
		return "", err
	}
	// The first pair that matches wins, so the decimal mark becomes a dot, and the other mark goes.
	number = strings.NewReplacer(mark, ".", ".", "", ",", "").Replace(number)

	// JSON wants a digit before the dot, and no zero before another digit.
	digits, isNegative := strings.CutPrefix(number, "-")
	digits = leadingZeros.ReplaceAllString("0"+digits, "$1")
	if isNegative {
		return "-" + digits, nil
	}
	return digits, nil
}

// decimalMarkOf returns the mark by which to read a number, and learns the file's if the number shows it.
// The text is the number as it was written, for messages.
func (c *conventions) decimalMarkOf(number, text string) (string, error) {
	fitsDot := numberWithMark["."].MatchString(number)
	fitsComma := numberWithMark[","].MatchString(number)
	fitsEither := fitsDot || fitsComma
	if !fitsEither || !strings.ContainsAny(number, "0123456789") {
		return "", fmt.Errorf("%.40q is not a number; --ignore leaves a column out", text)
	}
	if !strings.ContainsAny(number, ".,") {
		return ".", nil
	}
	known := c.decimalMark
	if known != "" && !numberWithMark[known].MatchString(number) {
		return "", fmt.Errorf("%q does not have the decimal mark %q, as other rows or --decimal-mark do", text, known)
	}
	if known != "" {
		return known, nil
	}
	// Both 1,234 and 1.234 fit either mark. But 1.234 is taken for a fraction, unless the file hints at decimal commas.
	hintsAtComma := c.likelyDecimalComma || strings.Contains(number, ",")
	switch {
	case fitsDot && fitsComma && hintsAtComma:
		const advice = "pass --decimal-mark '.' or ','"
		return "", ambiguityError{fmt.Errorf("%q could be a fraction or thousands; %s", text, advice)}
	case fitsDot:
		c.decimalMark = "."
	default:
		c.decimalMark = ","
	}
	return c.decimalMark, nil
}
