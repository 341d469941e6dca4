package importer

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// errUnknownTime, like the other errors of dates and clocks, follows the text that it is about.
var errUnknownTime = errors.New("is not a time that import knows, such as 2026-01-02 15:04:05 or a Unix time")

// groupedDigits matches a Unix time whose thousands a spreadsheet has grouped, as in 1,743,671,100.
var groupedDigits = regexp.MustCompile(`^\d{1,3}([,. '\x{a0}\x{202f}]\d{3}){3,}$`)

// parseTime returns a time in any usual spelling as a record has it: in RFC 3339, or as a Unix time.
// The text is a table's, or else a string of JSON, which is less likely to come from a spreadsheet.
func (c *conventions) parseTime(text string, inTable bool) (string, error) {
	s := strings.Join(strings.Fields(text), " ")
	if _, err := time.Parse(time.RFC3339Nano, s); err == nil {
		return s, nil
	}
	if expanded, ok := c.expandCompactTime(s, inTable); ok {
		s = expanded
	} else if groupedDigits.MatchString(s) {
		s = strings.Join(strings.FieldsFunc(s, func(r rune) bool { return !unicode.IsDigit(r) }), "")
	}
	number := strings.Replace(s, ",", ".", 1)
	if count, err := strconv.ParseFloat(number, 64); err == nil {
		return c.parseNumericTime(number, count, inTable)
	}
	t, err := c.parseDateAndClock(s)
	if err != nil {
		return "", fmt.Errorf("%.60q %w", text, err)
	}
	return t.UTC().Format(time.RFC3339Nano), nil
}

// compactTime matches a time without separators, such as 20260102 or 20260102T150405Z.
var compactTime = regexp.MustCompile(`^((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])` + // The date.
	`(?:[T ]?(\d\d)(\d\d)(\d\d)` + // The clock.
	`([.,]\d+)?(Z|[+-][\d:]+)?)?$`) // The fraction and the zone.

// expandCompactTime puts the separators into a compact time. Its digits could also be a Unix time. They are taken for
// that if --time-numbers says so, or if a string of JSON has only the eight of a date.
func (c *conventions) expandCompactTime(s string, inTable bool) (string, bool) {
	isBareDateInJSON := !inTable && len(s) <= len("20060102")
	if c.timeNumbers == UnixTimes || isBareDateInJSON {
		return "", false
	}
	match := compactTime.FindStringSubmatch(s)
	if match == nil {
		return "", false
	}
	date := match[1] + "-" + match[2] + "-" + match[3]
	clock := cmp.Or(match[4], "00") + ":" + cmp.Or(match[5], "00") + ":" + cmp.Or(match[6], "00")
	return date + " " + clock + match[7] + match[8], true
}

// A spreadsheet's numbers for the first day of 1970, and for the last before 2100.
const (
	excelDay1970 = 25569
	excelDay2100 = 73050
)

// parseNumericTime reads a time that is a number. One that would be a day from 1970 to 2100 in a spreadsheet is also a
// second of 1 January 1970. Any other shows that the file has Unix times.
func (c *conventions) parseNumericTime(text string, count float64, inTable bool) (string, error) {
	if c.timeNumbers == ExcelDays {
		return c.fromExcelDays(count).UTC().Format(time.RFC3339), nil
	}
	if c.timeNumbers != "" {
		return text, nil
	}
	if inTable && count >= excelDay1970 && count <= excelDay2100 {
		const advice = "pass --time-numbers excel or unix"
		return "", ambiguityError{fmt.Errorf("%q could be a spreadsheet's day or a Unix time; %s", text, advice)}
	}
	c.timeNumbers = inferredUnixTimes
	return text, nil
}

// fromExcelDays takes the days for those of a wall clock in the file's zone.
func (c *conventions) fromExcelDays(days float64) time.Time {
	millis := math.Round((days - excelDay1970) * 24 * 60 * 60 * 1000)
	wall := time.UnixMilli(int64(millis)).UTC().Round(time.Second)
	return time.Date(wall.Year(), wall.Month(), wall.Day(), wall.Hour(), wall.Minute(), wall.Second(), 0, c.zone)
}

// parseDateAndClock cuts the clock out wherever it stands, since some programs put the year after it. The rest is the
// date.
func (c *conventions) parseDateAndClock(s string) (time.Time, error) {
	clock, rest := cutClock(s)
	date, err := c.parseDate(rest)
	if err != nil {
		return time.Time{}, err
	}
	return clock.on(date, c.zone)
}

// clockSyntax matches a time of day with its zone. Its groups are in the order of the fields of [clockText].
var clockSyntax = regexp.MustCompile(`(?i)(?:^|[\s,:T_])` +
	`(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9})\d*)?)?` + // 15:04, 15:04:05 or 15:04:05.678
	`(?:\s*([ap])\.?m\b\.?)?` + // PM or p.m.
	`(?:\s*(?:GMT|UTC)?([+-])(\d\d?):?(\d\d)?` + // +02, +0200 or GMT+02:00,
	`(?:\s+[A-Z]{3,5}\b|\s*\(.*\)|\[.*\])?` + // and the zone's name after that, which adds nothing;
	`|\s*([A-Z]{1,5})\b)?`) // or an abbreviation alone.

// A clockText is the parts of a time of day, as they were written. Those that it lacks are empty.
type clockText struct {
	hour, minute, second, fraction string
	// halfOfDay is "a" or "p".
	halfOfDay                              string
	offsetSign, offsetHours, offsetMinutes string
	// abbreviation is a zone's, in upper case.
	abbreviation string
}

// cutClock returns the time of day in a text, and the text without it. A text that has none is at midnight.
func cutClock(s string) (clock clockText, rest string) {
	match := clockSyntax.FindStringSubmatch(s)
	if match == nil {
		return clockText{}, s
	}
	clock = clockText{
		hour:          match[1],
		minute:        match[2],
		second:        match[3],
		fraction:      match[4],
		halfOfDay:     strings.ToLower(match[5]),
		offsetSign:    match[6],
		offsetHours:   match[7],
		offsetMinutes: match[8],
		abbreviation:  strings.ToUpper(match[9]),
	}
	return clock, strings.Replace(s, match[0], " ", 1)
}

// on returns the clock's time on a date. The file's zone applies unless the clock has one that means only one thing.
func (c *clockText) on(date time.Time, fileZone *time.Location) (time.Time, error) {
	hour, ok := c.hourOfDay()
	minute := digitsValue(c.minute)
	second := digitsValue(c.second)
	if !ok || minute > 59 || second > 60 { // The 60th is a leap second.
		return time.Time{}, errUnknownTime
	}
	nanos := digitsValue((c.fraction + "000000000")[:9])
	ownZone := c.zone()
	t := time.Date(date.Year(), date.Month(), date.Day(), hour, minute, second, nanos, cmp.Or(ownZone, fileZone))
	if ownZone != nil || c.abbreviation == "" {
		return t, nil
	}
	// An abbreviation that several places have will do if it is the one that the file's zone has at that time.
	if name, _ := t.Zone(); name != c.abbreviation {
		return time.Time{}, fmt.Errorf("has the zone %s, which is more than one place's; "+
			"pass --timezone, such as America/Chicago", c.abbreviation)
	}
	return t, nil
}

func (c *clockText) hourOfDay() (hour int, ok bool) {
	hour = digitsValue(c.hour)
	switch c.halfOfDay {
	case "a":
		return hour % 12, hour <= 12
	case "p":
		return hour%12 + 12, hour <= 12
	default:
		return hour, hour <= 23
	}
}

// hoursEast has the abbreviations of zones that mean one thing. CST, IST and BST don't.
var hoursEast = map[string]int{
	"Z":    0,
	"UT":   0,
	"UTC":  0,
	"GMT":  0,
	"EST":  -5,
	"EDT":  -4,
	"MST":  -7,
	"MDT":  -6,
	"PST":  -8,
	"PDT":  -7,
	"CET":  1,
	"CEST": 2,
}

// zone returns nil unless the clock has an offset, or an abbreviation that means one thing.
func (c *clockText) zone() *time.Location {
	if c.offsetSign != "" {
		seconds := (digitsValue(c.offsetHours)*60 + digitsValue(c.offsetMinutes)) * 60
		if c.offsetSign == "-" {
			seconds = -seconds
		}
		return time.FixedZone("", seconds)
	}
	if hours, ok := hoursEast[c.abbreviation]; ok {
		return time.FixedZone("", hours*60*60)
	}
	return nil
}

// digitsValue reads a few digits that a pattern has matched. None are 0.
func digitsValue(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}
