/** Ends the run with one plain line, for CI systems that count tests from the log. */
export default class TotalsReporter {
  onTestRunEnd(modules) {
    const states = modules.flatMap((module) => Array.from(module.children.allTests(), (test) => test.result().state));
    const count = (wanted) => states.filter((state) => state === wanted).length;
    console.log(`${count('passed')} passed, ${count('failed')} failed, ${count('skipped')} skipped`);
  }
}
