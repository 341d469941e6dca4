package mapping

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/ext"

	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// An expression returns a value for encoding/json, or nil for none.
type expression func(*Record) (any, error)

// missing is the error of an expression that reads a field which the record lacks.
type missing struct{ error }

var (
	path    = regexp.MustCompile(`^[A-Za-z_]\w*(\.\w+)*\??$`)
	notPath = regexp.MustCompile(`^((true|false|null|record)$|(record|kafka)\.)`)
)

// compile takes a path into the record, such as user.id, or else CEL.
func compile(text string) (expression, error) {
	text = strings.TrimSpace(text)
	if path.MatchString(text) && !notPath.MatchString(text) {
		return follow(strings.CutSuffix(text, "?")), nil
	}
	env, err := environment()
	if err != nil {
		return nil, err
	}
	script, err := expr.CompileScript(env, text)
	if mistake, ok := errors.AsType[*expr.Error](err); ok {
		err = fmt.Errorf("column %d: %s", mistake.Column, mistake.Cause)
		if strings.HasPrefix(mistake.Cause, "undeclared reference") {
			err = fmt.Errorf("%w; in CEL a field is record.NAME", err)
		}
	}
	if err != nil {
		return nil, err
	}
	return func(r *Record) (any, error) {
		v, err := script.Eval(map[string]any{"record": r.value, "kafka": r.kafka})
		switch {
		case err == nil:
			return plain(v)
		case strings.HasPrefix(err.Error(), "no such key"):
			return nil, missing{err}
		}
		return nil, err
	}, nil
}

var environment = sync.OnceValues(func() (*cel.Env, error) {
	return cel.NewEnv(cel.Variable("record", cel.DynType), cel.Variable("kafka", cel.MapType(cel.StringType, cel.DynType)),
		cel.CrossTypeNumericComparisons(true), cel.OptionalTypes(), ext.Strings(), ext.Sets())
})

// follow refuses a record that lacks the path, unless it is optional: a text that lacks its quotes looks like one.
func follow(path string, optional bool) expression {
	names := strings.Split(path, ".")
	return func(r *Record) (any, error) {
		v := r.value
		for _, name := range names {
			object, _ := v.(map[string]any)
			member, ok := object[name]
			if !ok && v != nil && !optional {
				return nil, missing{fmt.Errorf(`the record has no field %s; write %[1]s? if it is optional, or '"%[1]s"' for that text`, path)}
			}
			v = member
		}
		return v, nil
	}
}

func plain(v ref.Val) (_ any, err error) {
	switch v := v.(type) {
	case types.Null:
		return nil, nil
	case *types.Optional:
		if !v.HasValue() {
			return nil, nil
		}
		return plain(v.GetValue())
	case types.String, types.Bool, types.Int, types.Uint, types.Double, types.Timestamp:
		return v.Value(), nil
	case traits.Mapper:
		object := make(map[string]any)
		for keys := v.Iterator(); keys.HasNext() == types.True && err == nil; {
			key := keys.Next()
			object[fmt.Sprint(key.Value())], err = plain(v.Get(key))
		}
		return object, err
	case traits.Lister:
		list := make([]any, v.Size().(types.Int))
		for i := 0; i < len(list) && err == nil; i++ {
			list[i], err = plain(v.Get(types.Int(i)))
		}
		return list, err
	}
	return nil, errors.New("JSON has no " + v.Type().TypeName() + "; wrap it in string()")
}
