package importer

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

var (
	compact   = regexp.MustCompile(`^((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:[T ]?(\d\d)(\d\d)(\d\d)([.,]\d+)?(Z|[+-][\d:]+)?)?$`)
	thousands = regexp.MustCompile(`^\d{1,3}([,. '\x{a0}\x{202f}]\d{3}){3,}$`)
	clock     = regexp.MustCompile(`(?i)(?:^|[\s,:T_])(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9})\d*)?)?(?:\s*([ap])\.?m\b\.?)?` +
		`(?:\s*(?:GMT|UTC)?([+-])(\d\d?):?(\d\d)?(?:\s+[A-Z]{3,5}\b|\s*\(.*\)|\[.*\])?|\s*([A-Z]{1,5})\b)?`)
	ordinal = regexp.MustCompile(`^(\d+)(st|nd|rd|th)$`)
)

// hoursEast has the abbreviations that mean one thing. CST, IST and BST don't.
var hoursEast = map[string]int{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "CET": 1, "CEST": 2}

// time returns a time in any usual spelling as a record has it.
func (c *conventions) time(text string, inTable bool) (string, error) {
	s := strings.Join(strings.Fields(text), " ")
	if _, err := time.Parse(time.RFC3339Nano, s); err == nil {
		return s, nil
	}
	if m := compact.FindStringSubmatch(s); m != nil && c.numbers != "unix" && (inTable || len(s) > 8) {
		s = fmt.Sprintf("%s-%s-%s %s:%s:%s%s%s", m[1], m[2], m[3], cmp.Or(m[4], "00"), cmp.Or(m[5], "00"), cmp.Or(m[6], "00"), m[7], m[8])
	} else if thousands.MatchString(s) {
		s = strings.Join(strings.FieldsFunc(s, func(r rune) bool { return !unicode.IsDigit(r) }), "")
	}
	number := strings.Replace(s, ",", ".", 1)
	if x, err := strconv.ParseFloat(number, 64); err == nil {
		return c.count(number, x, inTable)
	}
	m := make([]string, clock.NumSubexp()+1)
	if found := clock.FindStringSubmatch(s); found != nil {
		m = found
		s = strings.Replace(s, found[0], " ", 1)
	}
	date, err := c.date(s)
	if err != nil {
		return "", fmt.Errorf("%.60q %w", text, err)
	}
	t, err := c.at(date, m)
	if err != nil {
		return "", fmt.Errorf("%.60q %w", text, err)
	}
	return t.UTC().Format(time.RFC3339Nano), nil
}

// count reads a time that is a number. Those of a spreadsheet's days from 1970 to 2100 are also seconds of 1 January 1970.
func (c *conventions) count(text string, x float64, inTable bool) (string, error) {
	const epochDay, lastDay = 25569, 73050
	switch {
	case c.numbers == "excel":
		wall := time.UnixMilli(int64(math.Round((x - epochDay) * 24 * 60 * 60 * 1000))).UTC().Round(time.Second)
		return time.Date(wall.Year(), wall.Month(), wall.Day(), wall.Hour(), wall.Minute(), wall.Second(), 0, c.zone).UTC().Format(time.RFC3339), nil
	case c.numbers == "" && inTable && x >= epochDay && x <= lastDay:
		return "", ambiguous{fmt.Errorf("%q could be a spreadsheet's day or a Unix time; pass --time-numbers excel or unix", text)}
	case c.numbers == "":
		c.numbers = "unix so far" // Unlike the flag, this leaves 20260102 a date.
	}
	return text, nil
}

// at adds what the expression clock has matched to a date.
func (c *conventions) at(date time.Time, m []string) (time.Time, error) {
	n := func(s string) int {
		v, _ := strconv.Atoi(s)
		return v
	}
	hour := n(m[1])
	half := strings.ToLower(m[5])
	abbreviation := strings.ToUpper(m[9])
	if hour > 23 || n(m[2]) > 59 || n(m[3]) > 60 || half != "" && hour > 12 {
		return date, errNoTime
	} else if half != "" {
		hour = hour%12 + 12*strings.Index("ap", half)
	}
	zone := c.zone
	hours, fixed := hoursEast[abbreviation]
	if m[6] != "" {
		zone = time.FixedZone("", n(m[6]+"1")*(n(m[7])*60+n(m[8]))*60)
	} else if fixed {
		zone = time.FixedZone("", hours*60*60)
	}
	t := time.Date(date.Year(), date.Month(), date.Day(), hour, n(m[2]), n(m[3]), n((m[4] + "000000000")[:9]), zone)
	if name, _ := t.Zone(); abbreviation != "" && !fixed && name != abbreviation {
		return t, fmt.Errorf("has the zone %s, which is more than one place's; pass --timezone, such as America/Chicago", abbreviation)
	}
	return t, nil
}

var errNoTime = errors.New("is not a time that import knows, such as 2026-01-02 15:04:05 or a Unix time")

// named returns the number of the month or weekday whose English name starts with a word, or 0.
func named[T interface {
	~int
	String() string
}](word string, first, last T) int {
	for v := first; v <= last && len(word) >= 3; v++ {
		if strings.HasPrefix(strings.ToLower(v.String()), word) {
			return int(v-first) + 1
		}
	}
	return 0
}

func (c *conventions) date(s string) (time.Time, error) {
	var parts []string
	monthAt := -1
	for word := range strings.FieldsFuncSeq(strings.ToLower(s), func(r rune) bool { return strings.ContainsRune(" ,./-", r) }) {
		if month := named(word, time.January, time.December); month != 0 {
			monthAt = len(parts)
			parts = append(parts, strconv.Itoa(month))
		} else if word != "of" && word != "at" && named(word, time.Sunday, time.Saturday) == 0 {
			parts = append(parts, ordinal.ReplaceAllString(word, "$1"))
		}
	}
	var order string
	switch {
	case len(parts) != 3:
		return time.Time{}, errNoTime
	case len(parts[0]) == 4:
		order = "ymd"
	case monthAt == 0:
		order = "mdy"
	case monthAt == 1 || c.dateOrder == "" && strings.Contains(s, "."):
		order = "dmy"
	case c.dateOrder != "":
		if t, ok := inOrder(parts, c.dateOrder); ok {
			return t, nil
		}
		return time.Time{}, fmt.Errorf("is no date in the order %s, which other rows or --date-order have", c.dateOrder)
	case len(parts[2]) == 2 && strings.Contains(s, "-"):
		return c.settleOrder(parts, "dmy", "mdy", "ymd")
	default:
		return c.settleOrder(parts, "dmy", "mdy")
	}
	if t, ok := inOrder(parts, order); ok {
		return t, nil
	}
	return time.Time{}, errNoTime
}

func (c *conventions) settleOrder(parts []string, orders ...string) (t time.Time, _ error) {
	var dates []time.Time
	orders = slices.DeleteFunc(orders, func(order string) bool {
		t, ok := inOrder(parts, order)
		if ok && !slices.ContainsFunc(dates, t.Equal) {
			dates = append(dates, t)
		}
		return !ok
	})
	switch {
	case len(orders) == 0:
		return t, errNoTime
	case len(orders) == 1:
		c.dateOrder = orders[0]
	case len(dates) > 1:
		return t, ambiguous{fmt.Errorf("could be %s or %s; pass --date-order %s",
			dates[0].Format("2 January 2006"), dates[1].Format("2 January 2006"), strings.Join(orders, " or "))}
	}
	return dates[0], nil
}

// inOrder takes a year of two digits to lie from 1969 to 2068.
func inOrder(parts []string, order string) (time.Time, bool) {
	year := parts[strings.IndexByte(order, 'y')]
	month := parts[strings.IndexByte(order, 'm')]
	day := parts[strings.IndexByte(order, 'd')]
	layout := "2006 1 2"
	if len(year) == 2 {
		layout = "06 1 2"
	}
	t, err := time.Parse(layout, year+" "+month+" "+day)
	return t, err == nil
}
