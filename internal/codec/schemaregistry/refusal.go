package schemaregistry

import (
	"net/http"

	"github.com/tideline-feed/tideline/internal/api"
)

// A reason is an HTTP status with one of Confluent's error codes. Serializers act on the code.
type reason struct{ status, code int }

var (
	noSubject     = reason{status: http.StatusNotFound, code: 40401}
	noVersion     = reason{status: http.StatusNotFound, code: 40402}
	noSchema      = reason{status: http.StatusNotFound, code: 40403}
	incompatible  = reason{status: http.StatusConflict, code: 409}
	invalidCall   = reason{status: http.StatusUnprocessableEntity, code: 422}
	invalidSchema = reason{status: http.StatusUnprocessableEntity, code: 42201}
	invalidLevel  = reason{status: http.StatusUnprocessableEntity, code: 42203}
	notPermitted  = reason{status: http.StatusUnprocessableEntity, code: 42205}
	storeFailed   = reason{status: http.StatusServiceUnavailable, code: 50001}
)

// A refusal is a problem document that also has the two members that Confluent's clients read.
type refusal struct {
	*api.Problem
	Code    int    `json:"error_code"`
	Message string `json:"message"`
}

func refuse(why reason, format string, args ...any) error {
	problem := api.NewProblem(why.status, format, args...)
	return refusal{Problem: problem, Code: why.code, Message: problem.Detail}
}

func refuseUnreachable(err error) error { return refuse(storeFailed, "Kafka did not answer: %v", err) }
