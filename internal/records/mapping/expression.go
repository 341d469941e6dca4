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

// A missingFieldError is that of an expression which reads a field that the record lacks.
type missingFieldError struct{ error }

var (
	// pathSyntax matches a path such as user.id, with a ? if it is optional.
	pathSyntax = regexp.MustCompile(`^[A-Za-z_]\w*(\.\w+)*\??$`)
	// celSyntax matches what looks like a path, but is one of CEL's literals or starts at one of its variables.
	celSyntax = regexp.MustCompile(`^((true|false|null|record)$|(record|kafka)\.)`)
)

// compile takes a path into the record, such as user.id, or else CEL.
func compile(text string) (expression, error) {
	text = strings.TrimSpace(text)
	if pathSyntax.MatchString(text) && !celSyntax.MatchString(text) {
		return compilePath(text), nil
	}
	return compileCEL(text)
}

// compilePath refuses a record that lacks the path, unless the path is optional. A constant text whose quotes were
// forgotten looks like a path, and would otherwise leave its field out without a word.
func compilePath(text string) expression {
	path, optional := strings.CutSuffix(text, "?")
	names := strings.Split(path, ".")
	errMissing := missingFieldError{
		fmt.Errorf(`the record has no field %s; write %[1]s? if it is optional, or '"%[1]s"' for that text`, path),
	}
	return func(r *Record) (any, error) {
		value := r.value
		for _, name := range names {
			if value == nil {
				return nil, nil // All that is within a null is null.
			}
			object, _ := value.(map[string]any)
			member, found := object[name]
			if !found && !optional {
				return nil, errMissing
			}
			value = member
		}
		return value, nil
	}
}

var environment = sync.OnceValues(func() (*cel.Env, error) {
	return cel.NewEnv(
		cel.Variable("record", cel.DynType),
		cel.Variable("kafka", cel.MapType(cel.StringType, cel.DynType)),
		cel.CrossTypeNumericComparisons(true),
		cel.OptionalTypes(),
		ext.Strings(),
		ext.Sets(),
	)
})

func compileCEL(text string) (expression, error) {
	env, err := environment()
	if err != nil {
		return nil, err
	}
	script, err := expr.CompileScript(env, text)
	if err != nil {
		return nil, explainCompileError(err)
	}
	return func(r *Record) (any, error) {
		value, err := script.Eval(map[string]any{"record": r.value, "kafka": r.metadata})
		if err == nil {
			return fromCEL(value)
		}
		if strings.HasPrefix(err.Error(), "no such key") {
			return nil, missingFieldError{err}
		}
		return nil, err
	}, nil
}

func explainCompileError(err error) error {
	mistake, ok := errors.AsType[*expr.Error](err)
	if !ok {
		return err
	}
	advice := ""
	if strings.HasPrefix(mistake.Cause, "undeclared reference") {
		advice = "; in CEL a field is record.NAME"
	}
	return fmt.Errorf("column %d: %s%s", mistake.Column, mistake.Cause, advice)
}

// fromCEL returns a value of CEL as one for encoding/json.
func fromCEL(value ref.Val) (any, error) {
	switch value := value.(type) {
	case types.Null:
		return nil, nil
	case *types.Optional:
		if !value.HasValue() {
			return nil, nil
		}
		return fromCEL(value.GetValue())
	case types.String, types.Bool, types.Int, types.Uint, types.Double, types.Timestamp:
		return value.Value(), nil
	case traits.Mapper:
		return objectFromCEL(value)
	case traits.Lister:
		return arrayFromCEL(value)
	default:
		return nil, errors.New("JSON has no " + value.Type().TypeName() + "; wrap it in string()")
	}
}

func objectFromCEL(members traits.Mapper) (map[string]any, error) {
	object := make(map[string]any)
	keys := members.Iterator()
	for keys.HasNext() == types.True {
		key := keys.Next()
		member, err := fromCEL(members.Get(key))
		if err != nil {
			return nil, err
		}
		object[fmt.Sprint(key.Value())] = member
	}
	return object, nil
}

func arrayFromCEL(items traits.Lister) ([]any, error) {
	array := make([]any, items.Size().(types.Int))
	for i := range array {
		item, err := fromCEL(items.Get(types.Int(i)))
		if err != nil {
			return nil, err
		}
		array[i] = item
	}
	return array, nil
}
