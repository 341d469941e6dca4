package expr

import (
	"math"

	"cel.dev/cel-go/cel"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A variable is one that expressions can read.
type variable struct {
	declared *cel.Type
	// read is nil for the features, which have no value as a whole, except to cel-go.
	read node
}

var variables = map[string]variable{
	"id":     stringVariable(func(e *Evaluator) value { return textValue(e.fields().ID) }),
	"actor":  stringVariable(func(e *Evaluator) value { return textValue(e.fields().Actor) }),
	"verb":   stringVariable(func(e *Evaluator) value { return textValue(e.fields().Verb) }),
	"object": stringVariable(func(e *Evaluator) value { return textValue(e.fields().Object) }),
	"entity": stringVariable(func(e *Evaluator) value { return textValue(e.subject.Origin.Entity) }),

	"visibility":      {declared: cel.StringType, read: readVisibility},
	"about":           {declared: namesType, read: readAbout},
	"countries":       {declared: namesType, read: readCountries},
	"attrs":           {declared: objectType, read: readAttrs},
	"time":            {declared: cel.TimestampType, read: readTime},
	"age":             {declared: cel.DurationType, read: readAge},
	"affinity":        {declared: cel.DoubleType, read: readAffinity},
	"features":        {declared: featuresType},
	"entity_features": {declared: featuresType},
	"viewer":          {declared: objectType, read: readViewer},
	"now":             {declared: cel.TimestampType, read: readNow},
}

func stringVariable(read node) variable { return variable{declared: cel.StringType, read: read} }

func readVisibility(e *Evaluator) value {
	return textValue(string(entry.Visibilities[e.fields().Visibility]))
}

func readAbout(e *Evaluator) value     { return listValue(e.fields().About) }
func readCountries(e *Evaluator) value { return listValue(e.fields().Countries) }
func readAttrs(e *Evaluator) value     { return value{kind: jsonObject, text: e.fields().Attrs} }
func readTime(e *Evaluator) value      { return value{kind: instant, bits: e.subject.Time()} }
func readAge(e *Evaluator) value {
	return value{kind: duration, bits: age(e.scope.Now, e.subject.Time())}
}
func readAffinity(e *Evaluator) value { return doubleValue(e.subject.Origin.Affinity) }
func readViewer(e *Evaluator) value   { return value{kind: jsonObject, text: e.scope.Viewer} }
func readNow(e *Evaluator) value      { return value{kind: instant, bits: e.scope.Now} }

// age is never negative, and stops at the longest duration.
func age(now, t int64) int64 {
	if t >= now {
		return 0
	}
	return int64(min(uint64(now-t), math.MaxInt64))
}
