classdef OdesimSymphonyProtocol < symphonyui.core.Protocol
    % An example protocol for Symphony 2, which plays what "odesim serve" asks for.
    %
    % Copy it into the +protocols folder of your Symphony package, and put OdesimClient.m on the
    % path. Each epoch is one repeat, and each interval is its dark gap. It has not been run in
    % Symphony: try it with the LED unplugged first.

    properties
        server = 'http://127.0.0.1:8765'  % The address that odesim serve prints
        led = 'Blue LED'                  % The LED's device, driven in volts
        amp = 'Amp'                       % The amplifier's device, in voltage clamp
        maxVolts = 10                     % The most that the LED may be given
        keepFolder = pwd                  % Where sweeps that odesim did not take are saved
    end

    properties (Hidden, Transient)
        client
        stimulus
        sweeps
    end

    methods
        function prepareRun(obj)
            prepareRun@symphonyui.core.Protocol(obj);
            % Between epochs, while odesim computes, Symphony plays each device's background.
            device = obj.rig.getDevice(obj.led);
            device.background = symphonyui.core.Measurement(0, 'V');
            device.applyBackground();
            obj.client = OdesimClient(obj.server);
            obj.stimulus = obj.client.ask();
            obj.sweeps = [];
        end

        function prepareEpoch(obj, epoch)
            prepareEpoch@symphonyui.core.Protocol(obj, epoch);
            volts = obj.stimulus.input;
            if abs(obj.sampleRate * obj.stimulus.dt_ms - 1000) > 1e-6
                error('Set the sample rate to %g Hz.', 1000 / obj.stimulus.dt_ms);
            elseif any(volts < 0 | volts > obj.maxVolts)
                error('The stimulus leaves 0 to %g V. Lower stimulus.high.', obj.maxVolts);
            end
            generator = symphonyui.builtin.stimuli.WaveformGenerator();
            generator.waveshape = volts;
            generator.sampleRate = obj.sampleRate;
            generator.units = 'V';
            epoch.addStimulus(obj.rig.getDevice(obj.led), generator.generate());
            epoch.addResponse(obj.rig.getDevice(obj.amp));
            epoch.addParameter('odesimRound', obj.stimulus.round);
        end

        function prepareInterval(obj, interval)
            prepareInterval@symphonyui.core.Protocol(obj, interval);
            interval.addDirectCurrentStimulus(obj.rig.getDevice(obj.led), ...
                symphonyui.core.Measurement(0, 'V'), obj.stimulus.dark_gap_ms / 1000, obj.sampleRate);
        end

        function completeEpoch(obj, epoch)
            response = epoch.getResponse(obj.rig.getDevice(obj.amp));
            [current, unit] = response.getData();
            obj.sweeps(end + 1, :) = current;
            if size(obj.sweeps, 1) == obj.stimulus.repeats
                obj.handOver(unit);
            end
            % Last, since this counts the epoch as completed and so lets the next be prepared.
            completeEpoch@symphonyui.core.Protocol(obj, epoch);
        end

        % The next stimulus depends on this response, so no epoch can be queued ahead.
        function tf = shouldContinuePreloadingEpochs(obj)
            tf = obj.numEpochsPrepared == 0;
        end

        function tf = shouldWaitToContinuePreparingEpochs(obj)
            tf = obj.numEpochsPrepared > obj.numEpochsCompleted;
        end

        function tf = shouldContinuePreparingEpochs(obj)
            tf = ~isempty(obj.stimulus);
        end

        function tf = shouldContinueRun(obj)
            tf = ~isempty(obj.stimulus);
        end

        function completeRun(obj)
            completeRun@symphonyui.core.Protocol(obj);
            if ~isempty(obj.client) && ~isempty(obj.client.verdict)
                disp(obj.client.verdict.summary);
            end
        end
    end

    methods (Access = private)
        function handOver(obj, unit)
            % An error here would end the run before Symphony has stored the epoch. So a failure
            % only warns, and the run then ends in the ordinary way.
            kept = struct('sweeps', obj.sweeps, 'unit', unit, 'stimulus', obj.stimulus);
            obj.sweeps = [];
            obj.stimulus = [];
            try
                obj.client.tell(kept.sweeps, 'unit', unit);
            catch failure
                warning('odesim:unsent', 'odesim did not take the sweeps: %s %s', ...
                    failure.message, obj.keep(kept));
                return
            end
            try
                obj.stimulus = obj.client.ask();
            catch failure
                warning('odesim:ended', 'The run ends: %s', failure.message);
            end
        end

        function said = keep(obj, kept)
            file = fullfile(obj.keepFolder, sprintf('odesim_round%d_%s.mat', ...
                kept.stimulus.round, datestr(now, 'yyyymmdd_HHMMSS')));
            try
                save(file, '-struct', 'kept', '-v7');
                said = ['They are in ' file '.'];
            catch
                said = 'They are only in Symphony''s file, since keepFolder cannot be written.';
            end
        end
    end
end
