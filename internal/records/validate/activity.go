package validate

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/schemas"
)

// Activity parses and validates an activity, and fills in its verb and its
// visibility. A missing id or time is left to the caller, because what stands
// in for them depends on how the record came.
func Activity(data []byte, now time.Time) (schemas.Activity, error) {
	if len(data) > MaxActivityBytes {
		return schemas.Activity{}, CheckRecordSize(len(data))
	}
	a, err := parseActivity(data, now)
	if err == nil {
		return a, CheckActivitySize(&a, len(data))
	}
	// Only a valid activity may be larger than other records, so its size is the first thing to mend.
	if tooLarge := CheckRecordSize(len(data)); tooLarge != nil {
		return a, tooLarge
	}
	return a, err
}

func parseActivity(data []byte, now time.Time) (schemas.Activity, error) {
	a := schemas.Activity{Visibility: schemas.Public}
	var extra attrs
	err := eachField("", data, func(name []byte, v value) (err error) {
		switch string(name) {
		case "id":
			a.ID, err = text("id", v, MaxNameBytes)
		case "actor":
			a.Actor, err = text("actor", v, MaxNameBytes)
		case "verb":
			a.Verb, err = text("verb", v, MaxVerbBytes)
		case "time":
			a.Time, err = activityTime(v, now)
		case "object":
			a.Object, err = text("object", v, MaxObjectBytes)
		case "about":
			a.About, err = texts("about", v, MaxAbout, MaxNameBytes)
		case "visibility":
			a.Visibility, err = choice("visibility", v, schemas.Public, schemas.Followers, schemas.Private)
		case "countries":
			a.Countries, err = countries(v)
		case "deleted":
			a.Deleted, err = boolean("deleted", v)
		case "attrs":
			if v.Kind() != jsonNull {
				err = eachField("attrs", v, extra.add)
			}
		default:
			err = extra.add(name, v)
		}
		return err
	})
	switch {
	case err != nil:
		return a, err
	case a.Actor == "":
		return a, Refuse("actor", "is required")
	case a.Deleted && a.ID == "":
		return a, Refuse("id", "is required to delete an activity")
	}
	a.Verb = cmp.Or(a.Verb, "post")
	a.About = distinct(a.About)
	a.Attrs, err = extra.encode("attrs")
	return a, err
}

func activityTime(v value, now time.Time) (time.Time, error) {
	t, err := anyTime("time", v)
	if err != nil {
		return t, err
	}
	return t, CheckNotFuture("time", t, now)
}

func countries(v value) ([]string, error) {
	codes, err := texts("countries", v, MaxCountries, MaxVerbBytes)
	if err != nil {
		return nil, err
	}
	for i := range codes {
		codes[i], err = Country("countries", codes[i])
		if err != nil {
			return nil, err
		}
	}
	return distinct(codes), nil
}

// Country returns an ISO 3166-1 alpha-2 code in upper case.
func Country(field, code string) (string, error) {
	upper := strings.ToUpper(code)
	if len(upper) != 2 || strings.Trim(upper, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "" {
		return "", Refuse(field, "%s is not a two-letter country code, such as DE", quote(code))
	}
	return upper, nil
}

// distinct drops repeats and keeps the order.
func distinct(list []string) []string {
	kept := list[:0]
	for _, s := range list {
		if !slices.Contains(kept, s) {
			kept = append(kept, s)
		}
	}
	return kept
}
