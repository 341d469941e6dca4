package importer

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// conventions are what a file's values may still mean. A value that can be read
// in one way only rules out the others, for the rows before it and after it.
type conventions struct {
	zone *time.Location
	// dateOrder, decimalMark and numbers are as in [Options], and empty until they are known.
	dateOrder, decimalMark, numbers string
	// semicolons is set for a table from a place where the comma is likely to be the decimal mark.
	semicolons bool
}

func newConventions(o *Options) conventions {
	return conventions{zone: cmp.Or(o.Zone, time.UTC), dateOrder: o.DateOrder, decimalMark: o.DecimalMark, numbers: o.Numbers}
}

// ambiguous is the error of a value that could mean two things, as far as the file has told.
type ambiguous struct{ error }

var (
	// grouped matches a number with the decimal mark ".", and with ",".
	grouped = map[string]*regexp.Regexp{
		".": regexp.MustCompile(`^-?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?([eE][-+]?\d+)?$`),
		",": regexp.MustCompile(`^-?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][-+]?\d+)?$`),
	}
	spacedGroups = regexp.MustCompile(`(\d)[ '’\x{a0}\x{202f}](\d{3})`)
	leading      = regexp.MustCompile(`^(-?)0*(\d)`)
)

// number returns a number as JSON writes it.
func (c *conventions) number(text string) (string, error) {
	if _, err := strconv.ParseUint(text, 10, 64); err == nil && text[0] != '0' {
		return text, nil
	}
	s := strings.TrimPrefix(strings.Replace(text, "−", "-", 1), "+")
	for spacedGroups.MatchString(s) {
		s = spacedGroups.ReplaceAllString(s, "$1$2")
	}
	mark := c.decimalMark
	dot := grouped["."].MatchString(s)
	comma := grouped[","].MatchString(s)
	switch {
	case !dot && !comma || !strings.ContainsAny(s, "0123456789"):
		return "", fmt.Errorf("%.40q is not a number; --ignore leaves a column out", text)
	case !strings.ContainsAny(s, ".,"):
		mark = "."
	case mark != "" && !grouped[mark].MatchString(s):
		return "", fmt.Errorf("%q does not have the decimal mark %q, as other rows or --decimal-mark do", text, mark)
	case mark != "":
	case dot && comma && (c.semicolons || strings.Contains(s, ",")):
		return "", ambiguous{fmt.Errorf("%q could be a fraction or thousands; pass --decimal-mark '.' or ','", text)}
	case dot:
		mark = "."
		c.decimalMark = "."
	default:
		mark = ","
		c.decimalMark = ","
	}
	s = strings.NewReplacer(mark, ".", ".", "", ",", "").Replace(s)
	sign := ""
	digits := s
	if s[0] == '-' {
		sign = "-"
		digits = s[1:]
	}
	return leading.ReplaceAllString(sign+"0"+digits, "$1$2"), nil
}
