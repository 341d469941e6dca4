package expr

import (
	"strings"
	"time"

	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

const (
	// zoneSteps is for reading the file of a time zone.
	zoneSteps = 2000
	// maxZones is how many a meter caches.
	maxZones = 32
)

// zonedFunctions give a part of a timestamp, in UTC or in the zone that their argument names.
var zonedFunctions = []string{
	overloads.TimeGetFullYear, overloads.TimeGetMonth, overloads.TimeGetDayOfYear, overloads.TimeGetDate,
	overloads.TimeGetDayOfMonth, overloads.TimeGetDayOfWeek, overloads.TimeGetHours, overloads.TimeGetMinutes,
	overloads.TimeGetSeconds, overloads.TimeGetMilliseconds,
}

// cachingZones spares such a function from reading its zone's file at every call, as cel-go would. It moves the time
// by the zone's offset, and asks for the part in UTC.
func cachingZones(standard operation) operation {
	return func(m *meter, args []ref.Val) ref.Val {
		t, isTime := args[0].(types.Timestamp)
		name, isName := args[len(args)-1].(types.String)
		if !isTime || !isName || strings.Contains(string(name), ":") { // An offset such as +01:00 needs no file.
			return standard(m, args)
		}
		zone, err := m.zone(string(name))
		if err != nil {
			return types.WrapErr(err)
		}
		_, offset := t.In(zone).Zone()
		return standard(m, []ref.Val{types.Timestamp{Time: t.UTC().Add(time.Duration(offset) * time.Second)}})
	}
}

func (m *meter) zone(name string) (*time.Location, error) {
	if zone, ok := m.zones[name]; ok {
		return zone, nil
	}
	m.pay(zoneSteps)
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil, err
	}
	if m.zones == nil || len(m.zones) == maxZones {
		m.zones = make(map[string]*time.Location)
	}
	m.zones[name] = zone
	return zone, nil
}
