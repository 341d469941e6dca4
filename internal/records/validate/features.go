package validate

import (
	"strconv"

	"github.com/tideline-feed/tideline/schemas"
)

// Features parses and validates a record of features.
func Features(data []byte) (schemas.Features, error) {
	f := schemas.Features{Values: make(map[string]*float64)}
	addValue := func(name []byte, v value) (err error) {
		switch {
		case len(name) == 0 || len(name) > MaxVerbBytes:
			return Refuse("values", "the name %s must have 1 to %d bytes", quote(string(name)), MaxVerbBytes)
		case len(f.Values) == MaxFeatures:
			return Refuse("values", "has more than %d features", MaxFeatures)
		}
		f.Values[string(name)], err = feature(name, v)
		return err
	}
	err := eachRecordField(data, func(name []byte, v value) (err error) {
		switch string(name) {
		case "entity":
			f.Entity, err = text("entity", v, MaxNameBytes)
		case "id":
			f.ID, err = text("id", v, MaxNameBytes)
		case "values":
			err = eachField("values", v, addValue)
		}
		return err
	})
	switch {
	case err != nil:
		return f, err
	case len(f.Values) == 0:
		return f, Refuse("values", `is required, such as {"likes": 12}`)
	}
	return f, CheckName("entity", f.Entity)
}

// feature reads a number, which may be quoted. True is 1, false is 0, and null is nil.
func feature(name []byte, v value) (*float64, error) {
	kind := v.Kind()
	if kind == jsonNull {
		return nil, nil
	}
	if kind == jsonTrue {
		return new(1.0), nil
	}
	if kind == jsonFalse {
		return new(0.0), nil
	}
	if isContainer(v) {
		return nil, Refuse("values."+string(name), "want a number, got %s", kindName(kind))
	}
	if kind == jsonString {
		v = unquote(v)
		if v.Kind() != jsonNumber || !v.IsValid() {
			return nil, Refuse("values."+string(name), "%s is not a number", quote(string(v)))
		}
	}
	n, err := strconv.ParseFloat(string(v), 64)
	if err != nil {
		return nil, Refuse("values."+string(name), "%s is not a number that 64 bits can hold", quote(string(v)))
	}
	return &n, nil
}
