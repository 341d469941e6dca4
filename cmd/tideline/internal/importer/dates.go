package importer

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The orders of a date's parts, as --date-order spells them.
const (
	dayFirst   = "dmy"
	monthFirst = "mdy"
	yearFirst  = "ymd"
)

// DateOrders lists the values of [Options.DateOrder].
func DateOrders() []string { return []string{dayFirst, monthFirst, yearFirst} }

// parseDate reads a date, and learns the file's order of dates if this one shows it.
func (c *conventions) parseDate(s string) (time.Time, error) {
	parts, monthNameAt := splitDate(s)
	if len(parts) != 3 {
		return time.Time{}, errUnknownTime
	}
	// A year of four digits in front, or a month's name, shows the order of this date, and says nothing of others.
	switch {
	case len(parts[0]) == 4:
		return dateInOrder(parts, yearFirst)
	case monthNameAt == 0:
		return dateInOrder(parts, monthFirst)
	case monthNameAt == 1:
		return dateInOrder(parts, dayFirst)
	}
	if c.dateOrder != "" {
		date, err := dateInOrder(parts, c.dateOrder)
		if err != nil {
			return date, fmt.Errorf("is no date in the order %s, which other rows or --date-order have", c.dateOrder)
		}
		return date, nil
	}
	switch {
	case strings.Contains(s, "."): // Those who write dots put the day first.
		return dateInOrder(parts, dayFirst)
	case len(parts[2]) == 2 && strings.Contains(s, "-"): // 16-03-06 may be an ISO date without its century.
		return c.inferDateOrder(parts, dayFirst, monthFirst, yearFirst)
	default:
		return c.inferDateOrder(parts, dayFirst, monthFirst)
	}
}

// inferDateOrder tries some orders. If only one gives a date, it is the file's. If several give the same date, as for
// 04/04/2025, that date is clear but shows nothing.
func (c *conventions) inferDateOrder(parts []string, orders ...string) (time.Time, error) {
	var possibleOrders []string
	var dates []time.Time
	for _, order := range orders {
		date, err := dateInOrder(parts, order)
		if err != nil {
			continue
		}
		possibleOrders = append(possibleOrders, order)
		if !slices.ContainsFunc(dates, date.Equal) {
			dates = append(dates, date)
		}
	}
	if len(dates) == 0 {
		return time.Time{}, errUnknownTime
	}
	if len(dates) > 1 {
		const inWords = "2 January 2006"
		return time.Time{}, ambiguityError{fmt.Errorf("could be %s or %s; pass --date-order %s",
			dates[0].Format(inWords), dates[1].Format(inWords), strings.Join(possibleOrders, " or "))}
	}
	if len(possibleOrders) == 1 {
		c.dateOrder = possibleOrders[0]
	}
	return dates[0], nil
}

// dateInOrder takes a year of two digits to lie from 1969 to 2068.
func dateInOrder(parts []string, order string) (time.Time, error) {
	year := parts[strings.IndexByte(order, 'y')]
	month := parts[strings.IndexByte(order, 'm')]
	day := parts[strings.IndexByte(order, 'd')]
	layout := "2006 1 2"
	if len(year) == 2 {
		layout = "06 1 2"
	}
	date, err := time.Parse(layout, year+" "+month+" "+day)
	if err != nil {
		return time.Time{}, errUnknownTime
	}
	return date, nil
}

var ordinalNumber = regexp.MustCompile(`^(\d+)(st|nd|rd|th)$`)

// splitDate returns the parts of a date as numbers: 3, 4 and 2025 of "Thursday, 3rd of April 2025". It also says which
// of them was a month's name, or -1.
func splitDate(s string) (parts []string, monthNameAt int) {
	monthNameAt = -1
	isSeparator := func(r rune) bool { return strings.ContainsRune(" ,./-", r) }
	for word := range strings.FieldsFuncSeq(strings.ToLower(s), isSeparator) {
		month, isMonth := monthNamed(word)
		switch {
		case isMonth:
			monthNameAt = len(parts)
			parts = append(parts, strconv.Itoa(int(month)))
		case word == "of", word == "at", isWeekday(word):
		default:
			parts = append(parts, ordinalNumber.ReplaceAllString(word, "$1"))
		}
	}
	return parts, monthNameAt
}

func monthNamed(word string) (time.Month, bool) {
	for month := time.January; month <= time.December; month++ {
		if abbreviates(word, month.String()) {
			return month, true
		}
	}
	return 0, false
}

func isWeekday(word string) bool {
	for day := time.Sunday; day <= time.Saturday; day++ {
		if abbreviates(word, day.String()) {
			return true
		}
	}
	return false
}

// abbreviates reports whether a word in lower case is an English name, or at least three letters of its start.
func abbreviates(word, name string) bool {
	return len(word) >= 3 && strings.HasPrefix(strings.ToLower(name), word)
}
